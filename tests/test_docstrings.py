"""The API reference is made from the docstrings, so their examples must run and their parts must be there."""

import dataclasses
import doctest
import functools
import inspect
import re
import typing
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.interop import numpyro as bridge
from jaxpp.models.effects import NamedTerm
from jaxpp.models.protocols import FourMethods, Model
from jaxpp.posterior.checks.result import Check
from jaxpp.posterior.estimates.counts import PredictiveCount
from jaxpp.posterior.reports.evidence import BinEvidence
from jaxpp.posterior.reports.process import Process
from jaxpp.posterior.reports.steps import Steps
from jaxpp.studies.calibration import Calibration

MODULES = pp, pp.terms, pp.kernels, pp.metrics, pp.datasets, bridge
EXPORTED = [each for module in MODULES for name in module.__all__ if callable(each := getattr(module, name))]
MADE_BY_JAXPP = [pp.Posterior, pp.Estimate, PredictiveCount, Check, BinEvidence, Process, Steps, Calibration]
PUBLIC = list(dict.fromkeys([*EXPORTED, *MADE_BY_JAXPP, FourMethods, Model]))
# The other members of these classes are the engine's, or NumPyro's.
ONLY = {
    Model: ["prepare_many", "parameters", "adapt", "log_density", "resimulate", "with_values"],
    pp.ShrinkageMixture: ["risk_difference"],
}
ONLY[bridge.GammaChainPrior] = ["sample", "log_prob"]


def members(public):
    """A function or a class, and the methods and properties that its users meet."""
    if not inspect.isclass(public) or issubclass(public, Exception):
        return [public]
    names = ONLY.get(
        public, [] if {Model, NamedTerm} & {*public.__mro__} else [name for name in dir(public) if name[0] != "_"]
    )
    found = [getattr(public, name) for name in names]
    kinds = property | functools.cached_property
    return [public, *(each for each in found if inspect.isroutine(each) or isinstance(each, kinds))]


def examples(member):
    return doctest.DocTestParser().get_doctest(member.__doc__, {"pp": pp, "np": np, "jax": jax}, str(member), None, 0)


def by_name(public):
    return public.__name__


@pytest.mark.parametrize("public", [each for each in PUBLIC if ">>>" in each.__doc__ or each is Model], ids=by_name)
@pytest.mark.slow
def test_the_examples_print_what_they_show(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for member in members(public):
        runner.run(examples(member), out=report.append)
        plt.close("all")
    assert runner.tries and not runner.failures, "".join(report)


@pytest.mark.parametrize("public", PUBLIC, ids=by_name)
def test_arguments_results_and_examples_are_described(public):
    for member in members(public):
        text = member.__doc__
        assert text and not (dataclasses.is_dataclass(member) and text.startswith(f"{member.__name__}(")), member
        if isinstance(member, property | functools.cached_property) or member is Model:
            continue
        if inspect.isclass(member) and issubclass(member, Exception):
            continue
        assert ">>>" in text or public is FourMethods, member
        if member in [*MADE_BY_JAXPP, FourMethods]:
            continue
        signature = inspect.signature(member)
        taken_from_fit = inspect.signature(pp.fit).parameters if "are those of `fit`" in " ".join(text.split()) else ()
        for name, parameter in signature.parameters.items():
            if name != "self":
                assert re.search(rf"^ +\*?{name}: ", text, re.MULTILINE) or name in taken_from_fit, (member, name)
                assert parameter.annotation not in (parameter.empty, typing.Any, object), (member, name)
        if not inspect.isclass(member) and signature.return_annotation is not None:
            assert "Returns:" in text and signature.return_annotation not in (signature.empty, typing.Any), member


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in (Path(__file__).parents[1] / "docs/api").iterdir())
    listed = set(re.findall(r"\.\. auto\w+:: [\w.]*\.(\w+)", pages))
    assert {"terms", "kernels", "metrics", "datasets"} <= listed
    in_modules = {*pp.terms.__all__, *pp.kernels.__all__, *pp.metrics.__all__, *pp.datasets.__all__}
    assert {each.__name__ for each in PUBLIC} - in_modules <= listed


def test_no_colon_turns_a_sentence_into_a_type():
    """Sphinx takes what stands before a colon for a type, in a property's first line and in that of `Returns`."""
    for member in (member for public in PUBLIC for member in members(public)):
        lines = re.findall(r"Returns:\n(.*)", member.__doc__)
        if isinstance(member, property | functools.cached_property):
            lines.append(member.__doc__.splitlines()[0])
        assert [line for line in lines if ":" in line] == []
