"""What became of the default priors under which earlier checkpoints were written.

Since format 1, rounded times are read as intervals, default bins follow crowded events, `LogGaussian` has over 128 of
them for many events, and a default mixture has a margin, a wider prior on its kernel's width, and a rescaled time.
Chains that ran without those cannot go on with them.

Before format 4, the overall level's prior was centred on the data, and such a run goes on under that prior. Extreme
covariates also counted in the scale of their coefficients' prior, and a user's model had only its four methods.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.data.interface import unwrap, wrap
from jaxpp.data.line_data import LineData
from jaxpp.data.timeline import TOLERANCE
from jaxpp.likelihoods.partial import risk_sets_of
from jaxpp.models import binning
from jaxpp.models.gamma_chain.model import GammaChain
from jaxpp.models.independent_gamma.model import IndependentGamma
from jaxpp.models.level import FEW_EVENTS, LevelPrior
from jaxpp.models.log_gaussian import LogGaussian
from jaxpp.models.mixture.common import Mixture
from jaxpp.models.protocols import HasPriorDraws, Model
from jaxpp.models.user import UserModel
from jaxpp.numerics.priors import ShiftedLogNormal
from jaxpp.storage.checkpoints import Found


def must_start_again(found: Found, index: int, model: Model, dataset: Dataset) -> bool:
    """Whether today's code cannot carry on the saved run of this fit."""
    if found.version == 1 and posterior_changed(model, dataset):
        return True
    return found.version < 4 and found.content[index]["verdict"] is None and _coefficients_changed(model, dataset)


def before_format_4(model: Model, dataset: Dataset) -> Model:
    """Return the model with the prior that it had on its overall level."""
    if isinstance(model, UserModel):
        return replace(model, extras=False)
    if not isinstance(model, HasPriorDraws):
        return model
    on_map = isinstance(model, LogGaussian) and not isinstance(unwrap(dataset), LineData)
    sd = 1.5 if isinstance(model, Mixture) else 2.0 if on_map else 0.0
    return model.with_level(LevelPrior.centred_on(len(dataset), sd))


def correction_matters(model: Model, dataset: Dataset) -> bool:
    """Whether the priors from before format 4 may give another answer than today's."""
    few_events = len(dataset) < FEW_EVENTS and not isinstance(model, UserModel)
    return few_events or _coefficients_changed(model, dataset)


def _coefficients_changed(model: Model, dataset: Dataset) -> bool:
    data = unwrap(dataset)
    if not data.covariate_sets or getattr(model, "coefficients", 0) is not None:
        return False
    return any(np.any(sets.spread != sets.sd) for sets in risk_sets_of(data))


def posterior_changed(model: Model, dataset: Dataset) -> bool:
    """Prepare the data as it was read in format 1 and as it is now, and look for each corrected default."""
    data, problem = unwrap(dataset), model.prepare(dataset)
    if isinstance(data, LineData) and data.rounding is not None:
        as_recorded = model.prepare(wrap(data.with_rounding(None), like=dataset))
        if not _same(jax.tree.leaves(problem), jax.tree.leaves(as_recorded)):
            return True
    if isinstance(model, Mixture):
        width = problem.target.prior.width
        other_width = isinstance(width, ShiftedLogNormal) and width.spread != 1
        return other_width or problem.frame.has_margin or model.family(problem).rescaling() is not None
    if not isinstance(data, LineData) or data.counts is not None or getattr(model, "bins", 0) is not None:
        return False
    count = binning.fine_count(len(data))
    if isinstance(model, GammaChain | LogGaussian):
        count = count if isinstance(model, GammaChain) else min(count, 128)
        edges: Any = model.family(problem).breaks()
        return not _same([edges], [_earlier_default_edges(data, count)])
    return isinstance(model, IndependentGamma) and data.occupied.crowd(count)


def _same(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
    if [np.shape(each) for each in ours] != [np.shape(each) for each in theirs]:
        return False
    return all(np.allclose(a, b, rtol=1e-9, atol=1e-9, equal_nan=True) for a, b in zip(ours, theirs, strict=True))


def _earlier_default_edges(data: LineData, count: int) -> np.ndarray:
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
