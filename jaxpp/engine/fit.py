"""Data and a model in, a posterior out."""

import contextlib
import functools
import warnings
from typing import Any

import jax
import numpy as np

from jaxpp.data.events import Events
from jaxpp.data.follow_up import Panel, Recurrent
from jaxpp.data.line import Line
from jaxpp.data.partial import warn_about
from jaxpp.data.points import Points
from jaxpp.data.values import as_count
from jaxpp.engine import schedule
from jaxpp.engine.chains import Chains
from jaxpp.engine.progress import Progress
from jaxpp.errors import ConvergenceWarning
from jaxpp.models.base import Model, as_model
from jaxpp.models.gamma_chain.model import GammaChain
from jaxpp.models.mixture.weighted import KernelMixture
from jaxpp.numerics.random import Key
from jaxpp.posterior.curve import Curve
from jaxpp.posterior.diagnostics import LARGEST_RHAT, SMALLEST_ESS
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.posterior import Posterior, exact_view
from jaxpp.posterior.regions import landmarks
from jaxpp.posterior.risk_surface import RiskSurface
from jaxpp.posterior.surface import Surface

_EXACT_SHAPE = (4, 1000)  # Chains and draws that stand for a closed form, where a query needs draws.


def fit(
    data: Line | Points,
    model: Any = None,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    progress: bool | None = None,
) -> Posterior:
    """Compute the posterior of the intensity: in closed form if it has one, else by sampling on every core.

    Args:
        data: The events, points or subjects.
        model: The prior; by default `GammaChain()` for events and `KernelMixture()` for the rest. Any object with
            `prepare`, `init`, `step` and `intensity` works.
        num_chains: 64 for most models, and 4 or 32 for mixtures. Chains are vectorised, so on small data a few cost
            nearly as much as dozens.
        num_warmup: Steps a chain that tune the proposals and are not kept.
        num_samples: Draws kept a chain. By default, sampling goes on until R-hat is at most 1.01 and bulk ESS at least
            400. From 32 chains up, R-hat is the nested kind.
        thinning: Steps a kept draw. By default it rises from 1 as needed to keep an open-ended run within 256 MB.
        seed: An integer or a JAX key. The same seed gives the same draws.
        dtype: `"float32"` or `"float64"`. The default is float32, unless that is too coarse for the posterior or JAX
            is in 64-bit mode. Results are float64 either way.
        progress: Whether to show a bar. By default, long runs show one in a terminal or a notebook.

    Warns:
        ConvergenceWarning: If the draws fall short of that R-hat or ESS, or a mixture has too few atoms.
        UserWarning: If a covariate separates the events, or subjects' counts vary more than Poisson counts would.
    """
    if not isinstance(data, Line | Points):
        raise TypeError(
            f"data must be Events, Points, Survival, Recurrent or Panel, not {type(data).__name__}. "
            "For times, pass jaxpp.Events(times)."
        )
    if model is None:
        model = GammaChain() if isinstance(data, Events) else KernelMixture()
    runnable = as_model(model)
    count = None if num_chains is None else as_count(num_chains, "num_chains")
    plan = schedule.Plan(
        None if num_warmup is None else as_count(num_warmup, "num_warmup", minimum=0),
        None if num_samples is None else as_count(num_samples, "num_samples"),
        None if thinning is None else as_count(thinning, "thinning"),
    )
    precision, words = _as_dtype(dtype), _seed_words(seed)
    problem = runnable.prepare(data) if (law := runnable._exact(data)) is None else None
    warn_about(data, repeated=isinstance(data, Recurrent | Panel))
    if law is not None:
        shape = (count or _EXACT_SHAPE[0], plan.num_samples or _EXACT_SHAPE[1])
        facts = {"converged": True, "exact": True, "num_chains": shape[0], "num_samples": shape[1]}
        return Posterior(model, exact_view(data, runnable, law, shape, words), facts)

    dtype = _choose_dtype(precision, runnable, problem)
    while True:
        effort = runnable._effort(problem)
        chains = Chains(runnable, problem, landmarks(data), _as_key(words), count or effort.chains, dtype)
        with contextlib.closing(Progress(progress)) as bar:
            run = schedule.run(chains, plan, effort, bar, functools.partial(runnable._review, problem=problem))
        if (review := run.review).retry is None:
            break
        problem = review.retry
        del run
    for trouble in filter(None, (None if run.verdict.converged else _shortfall(run, plan), review.trouble)):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
    shape = (chains.count, run.steps // run.thinning)
    facts = {"converged": run.verdict.converged, "exact": False, "num_chains": shape[0], "num_samples": shape[1]}
    facts |= {"num_warmup": run.warmup, "thinning": run.thinning}
    kind: Any = Curve if isinstance(data, Line) else RiskSurface if data._parts else Surface
    view = kind(data, Draws(runnable, problem, shape, run.output.draws))
    return Posterior(model, view, review.facts | facts, review.notes)


def _seed_words(seed: Any) -> np.ndarray:
    """Reduce a seed to the two words of a key, the same in 32-bit and 64-bit mode."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.ndim(seed) == 0:
        number = as_count(seed, "seed", minimum=0)
        return np.array([number >> 32, number & 0xFFFFFFFF], np.uint32)
    words = np.asarray(seed)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"seed must be an integer or one JAX key, not an array of shape {words.shape}.")
    return words.reshape(-1, 2).sum(axis=0, dtype=np.uint32)


def _as_key(words: np.ndarray) -> Key:
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def _as_dtype(dtype: Any) -> np.dtype | None:
    with contextlib.suppress(TypeError):
        if dtype is None or np.dtype(dtype) in (np.float32, np.float64):
            return None if dtype is None else np.dtype(dtype)
    raise ValueError(f"dtype must be 'float32', 'float64' or None, not {dtype!r}.")


def _choose_dtype(chosen: np.dtype | None, model: Model, problem: Any) -> np.dtype:
    needed = model._needs_float64(problem)
    if chosen is None:
        return np.dtype(np.float64 if needed or jax.config.read("jax_enable_x64") else np.float32)
    if needed and chosen == np.float32:
        message = "This posterior is too narrow for float32, so the draws may be wrong. Use dtype='float64'."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return chosen


def _shortfall(run: schedule.Run, plan: schedule.Plan) -> str:
    verdict = run.verdict
    if np.isnan(verdict.rhat):
        return "Convergence cannot be judged: there are fewer than 4 draws a chain, or the sampler gave NaN."
    remedy = (
        "Raise num_samples, or leave it unset." if plan.num_samples else "Set num_samples and thinning to run longer."
    )
    return (
        f"The chains have not converged after {run.steps:,} steps each: the worst R-hat is {verdict.rhat:.3f} (at most "
        f"{LARGEST_RHAT} wanted) and the worst bulk ESS {verdict.ess:.0f} (at least {SMALLEST_ESS}). {remedy}"
    )
