"""What became of the default priors under which earlier checkpoints were written.

The rules here are frozen. They read the data and the model's arguments, with the numbers that held at the time, and
never prepare a problem. A later change of a default needs a rule of its own.

Since format 1, rounded times are read as intervals, default bins follow crowded events, `LogGaussian` has over 128 of
them for many events, and a default mixture has a margin, a wider prior on its kernel's width, and a rescaled time.
Chains that ran without those cannot go on with them.

Before format 4, the overall level's prior was centred on the data, and such a run goes on under that prior. Extreme
covariates also counted in the scale of their coefficients' prior, and a user's model had only its four methods.
A mixture's "auto" took the urn for all small data on a CPU, however smooth. The capacity of `VoronoiSteps` followed
only the number of events, and a map's lattice was refined even for points along lines.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import Data, unwrap, wrap
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.kernels import catalogue
from jaxpp.kernels.custom import Custom
from jaxpp.likelihoods.partial import risk_sets_of
from jaxpp.models import binning
from jaxpp.models.level import LevelPrior
from jaxpp.models.protocols import HasPriorDraws, Model
from jaxpp.models.user import UserModel
from jaxpp.numerics.forms import form_for
from jaxpp.papers.gamma_chain.model import GammaChain
from jaxpp.papers.independent_gamma.model import IndependentGamma
from jaxpp.papers.log_gaussian.model import LogGaussian
from jaxpp.papers.mixture.common import Mixture
from jaxpp.papers.mixture.margin import reach_of_own
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.pilot import Pilot
from jaxpp.papers.mixture.shrinkage import ShrinkageMixture
from jaxpp.papers.mixture.smoothing import has_default_width, smoothing, takes_theta
from jaxpp.papers.voronoi.model import VoronoiSteps
from jaxpp.storage.checkpoints import Found

Own = TypeVar("Own")

_FEW_EVENTS = 10
_BIN_COUNTS = np.array([32, 48, 64, 96, 128, 192, 256, 320, 384, 512, 768, 1024])
_WIDEST_FOR_DETAIL = 0.12  # of the window's side. Format 2 changed the width's prior for smoother data than this.


def must_start_again(found: Found, index: int, model: Model, dataset: Dataset) -> bool:
    """Whether today's code cannot carry on the saved run of this fit."""
    if found.version == 1 and posterior_changed(model, dataset):
        return True
    return found.version < 4 and found.content[index]["verdict"] is None and _coefficients_changed(model, dataset)


def before_format_4(model: Model, dataset: Dataset) -> Model:
    """Return the model with the prior that it had on its overall level, and with the sampler and sizes that it had."""
    if isinstance(model, UserModel):
        return replace(model, extras=False)
    if not isinstance(model, HasPriorDraws):
        return model
    if isinstance(model, Mixture) and _took_the_urn(model, unwrap(dataset)):
        model = _with(model, "sampler", "urn")
    if isinstance(model, VoronoiSteps):
        model = _with(model, "_room_follows_posterior", value=False)
    if isinstance(model, LogGaussian):
        model = _with(model, "_has_former_lattice", value=True)
    on_map = isinstance(model, LogGaussian) and not isinstance(unwrap(dataset), LineData)
    sd = 1.5 if isinstance(model, Mixture) else 2.0 if on_map else 0.0
    return model.with_level(LevelPrior.centred_on(len(dataset), sd))


def _with(model: Own, name: str, value: object) -> Own:
    other = copy.copy(model)
    object.__setattr__(other, name, value)
    return other


def _took_the_urn(model: Mixture, data: Data) -> bool:
    most = 48 if isinstance(data, SubjectData) or data.covariate_sets else 256
    return model.sampler == "auto" and model.atoms is None and len(data) <= most and form_for() == "cpu"


def correction_matters(model: Model, dataset: Dataset) -> bool:
    """Whether the priors from before format 4 may give another answer than today's."""
    few_events = len(dataset) < _FEW_EVENTS and not isinstance(model, UserModel)
    return few_events or _coefficients_changed(model, dataset)


def _coefficients_changed(model: Model, dataset: Dataset) -> bool:
    data = unwrap(dataset)
    if not data.covariate_sets or getattr(model, "coefficients", 0) is not None:
        return False
    return any(np.any(sets.spread != sets.sd) for sets in risk_sets_of(data))


def posterior_changed(model: Model, dataset: Dataset) -> bool:
    """Whether format 2 gave this fit another posterior than format 1."""
    data = unwrap(dataset)
    is_rounded = isinstance(data, LineData) and data.rounding is not None
    if isinstance(model, Mixture):
        return is_rounded or _mixture_changed(model, data)
    if not isinstance(data, LineData) or data.counts is not None:
        return False
    if isinstance(model, UserModel):  # Only their own code knows how it reads the times.
        as_recorded = wrap(data.with_rounding(None), like=dataset)
        return is_rounded and not _same(*(jax.tree.leaves(model.prepare(each)) for each in (dataset, as_recorded)))
    if not isinstance(model, GammaChain | LogGaussian | IndependentGamma):
        return is_rounded
    count = int(_BIN_COUNTS[min(np.searchsorted(_BIN_COUNTS, max(len(data) / 4, 6 * len(data) ** 0.5)), 11)])
    if model.bins is None and data.occupied.crowd(min(count, 512) if isinstance(model, LogGaussian) else count):
        return True
    if isinstance(model.bins, int | tuple) or model.bins == "rule":
        edges = binning.unit_edges(model.bins, data, count)
    elif isinstance(model, IndependentGamma):
        return is_rounded
    else:
        earlier, later = (min(count, 128), min(count, 512)) if isinstance(model, LogGaussian) else (count, count)
        if not _same([edges := _edges_of_format_2(data, later)], [_edges_of_format_1(data, earlier)]):
            return True
    return is_rounded and not _same(data.histogram(edges), data.with_rounding(None).histogram(edges))


def _mixture_changed(model: Mixture, data: Data) -> bool:
    """Nothing changed on a circle. Elsewhere, time was rescaled only under a default base and a default width."""
    if isinstance(data, LineData) and data.period is not None:
        return False
    observed, kernel, is_shrinkage = Observed.of(data), model.kernel, isinstance(model, ShrinkageMixture)
    if has_default_width(kernel) and (
        isinstance(data, SubjectData) or Pilot(observed).bandwidth() >= _WIDEST_FOR_DETAIL
    ):
        return True
    if model.base is not None:
        return False
    if kernel is None or isinstance(kernel, catalogue.Windowed):  # These got a margin, with one exception.
        return not (is_shrinkage and isinstance(kernel, catalogue.Rectangular) and not np.isscalar(kernel.half_width))
    form = smoothing(kernel, observed, Pilot(observed)).form
    return isinstance(form, Custom) and not (is_shrinkage or takes_theta(kernel)) and bool(reach_of_own(form).any())


def _same(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> bool:
    if [np.shape(each) for each in ours] != [np.shape(each) for each in theirs]:
        return False
    return all(np.allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=True) for a, b in zip(ours, theirs, strict=True))


def _edges_of_format_1(data: LineData, count: int) -> np.ndarray:
    """The bins were equal, and held whole steps if a tenth of the times were ties."""
    gaps = np.diff(np.sort(data.timeline.position(data.with_rounding(None).readings[:: max(1, len(data) // 20_000)])))
    distinct = gaps[gaps > TOLERANCE]
    if 4 <= len(distinct) <= 0.9 * len(gaps) and distinct.min() >= 1 / (32 * count):
        steps = distinct / distinct.min()
        if np.abs(steps - np.rint(steps)).max() <= 1e-3:
            step = distinct.sum() / np.rint(steps).sum()
            inner = step * np.arange(1, max(1, int(1 / step + 0.5 + 1e-6)))
            return binning.merged_edges(np.concatenate([[0], inner, [1]]), count)
    return np.linspace(0, 1, count + 1)


def _edges_of_format_2(data: LineData, count: int) -> np.ndarray:
    """Unless the events crowded, the bins were equal, or held whole steps if the times were rounded."""
    if data.rounding is None or data.rounding.step < 1 / (32 * count):
        return np.linspace(0, 1, count + 1)
    return binning.merged_edges(data.occupied.whole_steps(data.rounding.step), count)
