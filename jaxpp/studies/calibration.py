"""Simulation-based calibration (Talts et al., 2018): a truth from the prior ranks uniformly among posterior draws."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxpp.data.arguments import Seed
from jaxpp.data.dataset import Dataset
from jaxpp.data.follow_up import Survival
from jaxpp.data.interface import unwrap, wrap
from jaxpp.data.values import as_count
from jaxpp.engine.devices import Devices, Placement
from jaxpp.engine.outcomes import Task
from jaxpp.engine.progress import Progress
from jaxpp.engine.rounds import in_rounds
from jaxpp.engine.settings import Settings, derived, seed_words
from jaxpp.engine.tasks import Batch
from jaxpp.models.closed_form import IsMeasure
from jaxpp.models.protocols import FourMethods, HasPriorDraws, Model
from jaxpp.models.registry import default_model
from jaxpp.models.user import as_model
from jaxpp.notes import Kind, texts
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.posterior.diagnostics.landmarks import landmarks
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.summary import element_names
from jaxpp.posterior.posterior import view_of
from jaxpp.posterior.views.choice import sampled_view
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.regions import LineReader
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View
from jaxpp.studies.measuring import Sweeper

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 63
_TRUTHS = 128  # that are drawn at once
_ENOUGH = Verdict(rhat=1.05, ess=3 * _DRAWS)  # The ranked draws must be nearly independent, and no more.
_PLACES = [0, 5, 10, 15]  # of the 16 landmarks


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        ranks: A frame with a row for each repeat and a column for each quantity. It says how many of `draws` posterior
            draws lay under the truth.
        p_values: For each quantity, the p-value of Neyman's smooth test of order 4 that its ranks are uniform. Allow
            for the number of tests.
        draws: The highest possible rank.
        redrawn: How many data sets had too many events, and were drawn again.
        unconverged: How many fits stopped before their draws were nearly independent. Their ranks are kept.

    Example:
        >>> result = pp.calibrate(pp.IndependentGamma(4, 2, 1), like=pp.datasets.coal(), repeats=20)
        >>> len(result.ranks), result.draws
        (20, 63)
    """

    ranks: pd.DataFrame
    p_values: pd.Series
    draws: int
    redrawn: int
    unconverged: int

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw each quantity's histogram of ranks, over the range that holds 99% of a uniform histogram's bars.

        Args:
            figure: An empty Matplotlib figure to draw in. The default opens one.

        Returns:
            The figure.

        Example:
            >>> figure = pp.calibrate(pp.IndependentGamma(4, 2, 1), like=pp.datasets.coal(), repeats=20).plot()
        """
        from jaxpp.posterior.plots.ranks import plot_ranks

        return plot_ranks(self.ranks, self.p_values, self.draws, figure)

    def __repr__(self) -> str:
        head = (
            f"Calibration of {len(self.ranks):,} repeats; {self.redrawn:,} redrawn, {self.unconverged:,} not converged."
        )
        return f"{head}\n{self.p_values.to_frame('p').to_string(float_format='{:.3g}'.format)}"


class _Case(NamedTuple):
    data: Dataset
    truth: dict[str, np.ndarray]
    passed_over: int  # data sets, before this one


def calibrate(
    model: FourMethods | None,
    like: Dataset,
    *,
    repeats: int,
    seed: Seed = 0,
    most_events: int | None = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Calibration:
    """Check a sampler: draw truths from the prior, simulate data from each, fit those, and rank the truths.

    The arguments that are not listed here are those of `fit`. By default each fit runs until its draws are nearly
    independent.

    Args:
        model: Any model with a proper prior. Your own needs `sample_prior(key, problem)`, which returns a state.
        like: Data whose window, replicates, subjects and covariates are used. Defaults that scale to the data are fixed
            once from it.
        repeats: The number of truths.
        seed: An integer or a JAX key.
        most_events: A data set with more is drawn again, truth and all, which leaves the ranks uniform. The default is
            ten times the events of `like`, and at least 1,000.

    Returns:
        The ranks, which are uniform if the sampler is right, and tests of that.

    Example:
        >>> result = pp.calibrate(pp.IndependentGamma(4, 2, 1), like=pp.datasets.coal(), repeats=100)
        >>> print(result.p_values.min() > 0.0001)
        True
    """
    settings = Settings.read(num_chains, num_warmup, num_samples, thinning, dtype)._replace(many=True, enough=_ENOUGH)
    repeats, words, default = as_count(repeats, "repeats"), seed_words(seed), default_model(like)
    checked = as_model(default if model is None else model)
    if not isinstance(checked, HasPriorDraws):
        raise TypeError(f"{type(checked).__name__} cannot be calibrated, since it cannot draw from its prior.")
    anchored = checked.anchored(like)
    cap = max(1000, 10 * len(like)) if most_events is None else as_count(most_events, "most_events")
    rng, tie_breaker = np.random.default_rng(words), np.random.default_rng(derived(words))
    placement, cases, sweeper = Placement.choose(devices), _cases(anchored, like, cap, rng), Sweeper()

    def prepare(numbers: Sequence[int]) -> Iterator[tuple[list[_Case], Batch]]:
        chosen = [next(cases) for _ in numbers]
        tasks = [Task(case.data, anchored, derived(words, n)) for n, case in zip(numbers, chosen, strict=True)]
        yield chosen, Batch(tasks, settings, placement)

    rows, redrawn, unconverged = [], 0, 0
    with (
        contextlib.closing(Progress(progress, "fits")) as bar,
        contextlib.closing(in_rounds(range(repeats), prepare, placement)) as results,
    ):
        bar.expect(repeats)
        for chosen, outcomes in results:
            for case, outcome in zip(chosen, outcomes, strict=True):
                rows.append(_ranks(view_of(outcome.posterior), anchored, case.truth, tie_breaker))
                redrawn += case.passed_over
                unconverged += any("converge" in each.lower() for each in texts(outcome.notes, Kind.TROUBLE))
            bar.report(len(chosen))
            sweeper.release(outcomes)
    ranks = pd.DataFrame(rows).rename_axis("repeat").dropna(axis=1).astype(int)
    return Calibration(ranks, ranks.apply(_p_value), _DRAWS, redrawn, unconverged)


def _curves(view: View, model: Model) -> dict[str, Estimate]:
    """The window's expected count, and the curve at a few places."""
    positions, count = landmarks(view.data)[_PLACES], view.mass(view.reader.region(None))
    if isinstance(model, IsMeasure) and isinstance(view.reader, LineReader):
        return {"expected_count": count, "cumulative": view.mass(view.reader.up_to_positions(positions))}
    if isinstance(view, Curve):
        return {"expected_count": count, "intensity": view.intensity(positions)}
    assert isinstance(view, Surface)
    return {"expected_count": count, "intensity": view.rate(view.box.label(positions))}


def _cases(model: Model, like: Dataset, cap: int, rng: np.random.Generator) -> Iterator[_Case]:
    """Draw truths from the prior, and data from each."""
    assert isinstance(model, HasPriorDraws)
    observed, passed = unwrap(like), 0
    while True:
        sample = model.prior_sample(like, rng, _TRUTHS)
        one_chain = sample._replace(draws=jax.tree.map(lambda leaf: leaf[None], sample.draws))
        view = sampled_view(observed, Draws(sample.family, (1, _TRUTHS), one_chain))
        with np.errstate(all="ignore"):
            truth = sample.parameters | {name: estimate.draws[0] for name, estimate in _curves(view, model).items()}
            expected = view.expected_events()
        # This far above the cap a Poisson count always passes it, so there is no need to simulate. Deaths are bounded.
        possible = np.isfinite(expected) if isinstance(like, Survival) else expected < cap + 10 * cap**0.5 + 50
        for index in range(_TRUTHS):
            seed = int(rng.integers(1 << 62))
            if possible[index] and len(data := sampled_view(observed, view.draws.one(index)).simulate(seed)) <= cap:
                yield _Case(wrap(data, like), {name: values[index] for name, values in truth.items()}, passed)
                passed = 0
            elif (passed := passed + 1) > 2000:
                raise ValueError(
                    f"This prior almost always gives over {cap:,} events. Narrow it, or raise most_events."
                )


def _ranks(view: View, model: Model, truth: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, int]:
    """Draws are taken evenly from all chains, and ties are broken at random."""
    ranks: dict[str, int] = {}
    for name, estimate in (view.learned() | _curves(view, model)).items():
        if name not in truth:
            continue
        draws = estimate.draws.reshape(math.prod(estimate.draws.shape[:2]), -1)
        if len(draws) < _DRAWS:
            raise ValueError(f"Calibration needs at least {_DRAWS} draws a fit. Raise num_samples or num_chains.")
        draws, values = draws[((np.arange(_DRAWS) + 0.5) * len(draws) / _DRAWS).astype(int)], np.ravel(truth[name])
        below = np.sum(draws < values, axis=0) + rng.integers(1 + np.sum(draws == values, axis=0))
        ranks |= dict(zip(element_names(name, estimate), below.tolist(), strict=True))
    return ranks


def _p_value(ranks: pd.Series) -> float:
    from scipy.stats import chi2

    return float(chi2.sf(np.sum(_polynomials()[ranks].sum(axis=0) ** 2) / len(ranks), 4))


@functools.cache
def _polynomials() -> np.ndarray:
    """Those of degrees 1 to 4 that are orthonormal under uniform ranks."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, _DRAWS + 1), 5, increasing=True))[0][:, 1:] * (_DRAWS + 1) ** 0.5
