import concurrent.futures
import contextlib
import json
import re
import shlex
import shutil
import types
import warnings
from pathlib import Path

import pytest

import jaxpp as pp
from jaxpp.cli import main as cli

ROOT = Path(__file__).parents[1]
DOCS, PACKAGE = ROOT / "docs", Path(pp.__file__).parent
FILES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PAGES = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in FILES}
LINK = re.compile(r"\]\(([\w./-]*)#?([\w-]*)\)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def shortened(function, **changes):
    return lambda *arguments, **options: function(*arguments, **options | changes)


@contextlib.contextmanager
def threads_for_a_cluster(_address):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        yield types.SimpleNamespace(get_executor=lambda: pool)


@pytest.mark.parametrize("length", ["short", pytest.param("full", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
@pytest.mark.slow
def test_the_code_runs(page, length, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in PACKAGE.glob("datasets/*.csv"):
        shutil.copy(file, tmp_path)
    monkeypatch.setattr("distributed.Client", threads_for_a_cluster)
    if length == "short":
        warnings.simplefilter("ignore", pp.ConvergenceWarning)
        short = {"num_warmup": 20, "num_samples": 16}
        for name, changes in (("fit", short), ("study", {"repeats": 2}), ("calibrate", {"repeats": 4})):
            monkeypatch.setattr(pp, name, shortened(getattr(pp, name), **changes))
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)


def test_commands_parse_and_every_option_is_described(capsys):
    commands = re.findall(r"(?:^|`)jaxpp (fit [^`\n\[]+--out \w+)(?:$|`)", "\n".join(PAGES.values()), re.MULTILINE)
    assert len([cli.parse(shlex.split(command)) for command in commands]) > 10
    with pytest.raises(SystemExit):
        cli.main(["fit", "--help"])
    page = PAGES["docs/reference/command-line.md"]
    assert [each for each in re.findall(r"--[a-z-]+\b", capsys.readouterr().out) if each not in f"--help {page}"] == []


def test_links_lead_somewhere():
    """Sphinx checks the site. This checks the Markdown as a repository shows it."""
    for page, text in PAGES.items():
        for target, anchor in LINK.findall(text):
            path = (ROOT / page).parent / target if target else ROOT / page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page, anchor)


def test_every_picture_is_shown():
    shown = {
        ((ROOT / page).parent / target).resolve() for page, text in PAGES.items() for target, _ in LINK.findall(text)
    }
    pictures = {picture.resolve() for picture in DOCS.glob("pictures/**/*.png")}
    assert pictures and pictures <= shown


def test_pages_and_notebooks_show_their_output():
    assert [page for page in PAGES if "" in blocks(page, "output")] == []
    notebooks = [json.loads(path.read_text(encoding="utf-8")) for path in ROOT.glob("notebooks/*.ipynb")]
    assert notebooks
    for notebook in notebooks:
        cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
        assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])


def test_the_warnings_are_quoted_as_the_source_has_them():
    source = " ".join(file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # Join the parts of a long message.
    quoted = re.findall(r"^\| (?!The warning says)(.+?) \|", PAGES["docs/how-to/warnings.md"], re.MULTILINE)
    assert len(quoted) > 30
    assert [words for words in quoted if words not in source] == []
