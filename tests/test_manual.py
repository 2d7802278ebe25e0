import concurrent.futures
import contextlib
import functools
import inspect
import operator
import re
import types
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxpp as pp
from jaxpp.cli import main as cli
from jaxpp.interop import numpyro as bridge

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def shortened(function, **changes):
    return lambda *arguments, **options: function(*arguments, **options | changes)


@contextlib.contextmanager
def threads_for_a_cluster(_address):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        yield types.SimpleNamespace(get_executor=lambda: pool)


@pytest.mark.parametrize("length", ["short", pytest.param("full", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_runs(page, length, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distributed.Client", threads_for_a_cluster)
    if length == "short":
        warnings.simplefilter("ignore", pp.ConvergenceWarning)
        short = {"num_warmup": 20, "num_samples": 16}
        for name, changes in (("fit", short), ("study", {"repeats": 2}), ("calibrate", {"repeats": 4})):
            monkeypatch.setattr(pp, name, shortened(getattr(pp, name), **changes))
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, str(PAGES[page]), "exec"), names)
    plt.close("all")


def test_signatures_are_as_written():
    written = [" ".join(block.split()) for page in PAGES for block in blocks(page, "text")]
    written = [line for line in written if line.startswith("pp.") and line.endswith(")") and "#" not in line]
    assert len(written) > 10
    for line in written:
        name = line.partition("(")[0].removeprefix("pp.")
        signature = inspect.signature(operator.attrgetter(name)(pp))
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        assert line.replace('"', "'") == f"pp.{name}{inspect.Signature(bare)}"


def test_commands_parse_and_every_option_is_described(capsys):
    commands = re.findall(r"`jaxpp (fit .+?)`", PAGES["README"].read_text(encoding="utf-8"))
    assert len([cli._parser().parse_args(command.split()) for command in commands]) == 6
    with pytest.raises(SystemExit):
        cli.main(["fit", "--help"])
    page = PAGES["command-line"].read_text(encoding="utf-8")
    assert [each for each in re.findall(r"--[a-z-]+\b", capsys.readouterr().out) if each not in f"--help {page}"] == []


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (
                    page.name,
                    anchor,
                )


def test_every_public_name_has_a_docstring():
    from jaxpp.posterior.checks.result import Check
    from jaxpp.posterior.estimates import counts
    from jaxpp.posterior.reports import evidence, process, steps
    from jaxpp.studies.calibration import Calibration

    public = [
        getattr(module, name) for module in (pp, pp.kernels, pp.metrics, pp.datasets, bridge) for name in module.__all__
    ]
    public += [counts.PredictiveCount, evidence.BinEvidence, process.Process, steps.Steps, Check, Calibration]
    assert [each for each in public if not each.__doc__ or each.__doc__.startswith(f"{each.__name__}(")] == []
    for kind in (each for each in public if inspect.isclass(each) and each is not bridge.GammaChainPrior):
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_") and (
                callable(member) or isinstance(member, property | functools.cached_property)
            ):
                assert inspect.getdoc(member), f"{kind.__name__}.{name}"
