"""Pieces for your own NumPyro models: the gamma chain prior, the Poisson process likelihood, and a way to fit them."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxpp.data.arguments import Times
from jaxpp.data.event_data import EventData
from jaxpp.data.events import Events
from jaxpp.data.values import as_count
from jaxpp.interop.numpyro_model import EDGES, NumPyroModel
from jaxpp.models import binning
from jaxpp.models.protocols import FourMethods
from jaxpp.numerics.arrays import dot
from jaxpp.numerics.special import log_gamma_peak, log_mean_gap
from jaxpp.papers.gamma_chain.closure import closure_table
from jaxpp.papers.gamma_chain.target import log_closure

__all__ = ["GammaChainPrior", "from_numpyro", "poisson_process"]


class GammaChainPrior(Distribution):
    """The prior of `GammaChain` as a NumPyro distribution on a vector of levels, of shape `(bins,)`.

    Args:
        bins: The number of levels.
        smoothing: How closely each level follows the one before. A pair `(alpha_zeta, alpha_psi)` allows a drift, as in
            `GammaChain`. Arrays are batches.
        first: `(shape, rate)` of the first level's gamma prior.
        periodic: Whether the chain closes on itself. Then `smoothing` must be one value.
        validate_args: Whether NumPyro checks the arguments and the values.

    Example:
        >>> from jaxpp.interop.numpyro import GammaChainPrior
        >>> GammaChainPrior(12, 30.0, first=(2, 1)).event_shape
        (12,)
    """

    arg_constraints: ClassVar = dict.fromkeys(
        ("alpha_zeta", "alpha_psi", "first_shape", "first_rate"), constraints.positive
    )
    support = constraints.independent(constraints.positive, 1)
    pytree_aux_fields = ("periodic",)

    def __init__(
        self,
        bins: int,
        smoothing: ArrayLike | tuple[ArrayLike, ArrayLike],
        first: tuple[ArrayLike, ArrayLike],
        *,
        periodic: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        if periodic and isinstance(smoothing, tuple):
            raise ValueError("On a circle, smoothing must be one value, not a pair.")
        zeta, psi = smoothing if isinstance(smoothing, tuple) else (smoothing, smoothing)
        values = jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in (zeta, psi, *first)))
        self.alpha_zeta, self.alpha_psi, self.first_shape, self.first_rate = values
        self.periodic = periodic and bins > 1
        super().__init__(values[0].shape, (as_count(bins, "bins"),), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw levels from the prior. A circle is closed by rejection.

        Args:
            key: A JAX key.
            sample_shape: How many to draw.

        Returns:
            An array of shape `(*sample_shape, *batch_shape, bins)`.

        Example:
            >>> from jaxpp.interop.numpyro import GammaChainPrior
            >>> GammaChainPrior(12, 30.0, first=(2, 1)).sample(jax.random.key(0), (5,)).shape
            (5, 12)
        """
        first_key, step_key = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape)

        def log_ratio(key: Array, alpha: Array) -> Array:
            return (
                jax.random.loggamma(key, alpha[..., None], (*shape, self.event_shape[0] - 1))
                - jnp.log(alpha)[..., None]
            )

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, psi_key, zeta_key, decision_key = jax.random.split(carry[0], 4)
            steps = log_ratio(psi_key, self.alpha_psi) - log_ratio(zeta_key, self.alpha_zeta)
            energy = self._energy(-steps.sum(axis=-1, keepdims=True))[..., 0] if self.periodic else 0
            done = carry[2] | ~(jax.random.exponential(decision_key, shape) < energy)
            return key, jnp.where(carry[2][..., None], carry[1], steps), done

        start = (step_key, jnp.zeros((*shape, self.event_shape[0] - 1)), jnp.zeros(shape, bool))
        steps = jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
        first = jax.random.loggamma(first_key, self.first_shape, shape) - jnp.log(self.first_rate)
        levels = jnp.exp(jnp.cumsum(jnp.concatenate([first[..., None], steps], axis=-1), axis=-1))
        return jnp.maximum(levels, jnp.finfo(levels.dtype).tiny)  # As NumPyro's Gamma does, to stay in the support.

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """Compute the log density of levels.

        Args:
            value: Positive levels of shape `(..., bins)`.

        Returns:
            An array of shape `(...)`.

        Example:
            >>> from jaxpp.interop.numpyro import GammaChainPrior
            >>> prior = GammaChainPrior(3, 30.0, first=(2, 1))
            >>> print(prior.log_prob(np.array([1.0, 1.0, 1.0])) > prior.log_prob(np.array([1.0, 3.0, 1.0])))
            True
        """
        log_levels = jnp.log(value)
        steps = log_levels - jnp.roll(log_levels, 1, axis=-1) if self.periodic else jnp.diff(log_levels, axis=-1)
        zeta, psi = self.alpha_zeta, self.alpha_psi
        peak = log_gamma_peak(zeta) + log_gamma_peak(psi) - log_gamma_peak(zeta + psi)
        first = log_levels[..., 0] + jnp.log(self.first_rate / self.first_shape)
        density = log_gamma_peak(self.first_shape) - self.first_shape * (jnp.expm1(first) - first)
        density += steps.shape[-1] * peak - self._energy(steps).sum(axis=-1) - log_levels.sum(axis=-1)
        if self.periodic:
            density -= log_closure(jnp.asarray(closure_table(self.event_shape[0])), jnp.log(zeta))
        return density

    def _energy(self, steps: Array) -> Array:
        total = (self.alpha_zeta + self.alpha_psi)[..., None]
        return total * log_mean_gap(steps, self.alpha_psi[..., None] / total)


def poisson_process(
    name: str, data: Events, intensity: Array | Callable[[Array], Array], edges: Times | None = None
) -> None:
    """Add the log likelihood of events to a NumPyro model: the sum of log intensities minus the integral.

    Args:
        name: The name of the factor that is added.
        data: The events, with their gaps, replicates and period.
        intensity: Events per unit of time for one replicate. It is either levels of shape `(bins,)`, or a JAX function
            of an array of times. The function gets phases on a circle, and for datetimes the time since the window's
            start, in the data's `unit`.
        edges: The edges of the levels' bins; by default equal ones. A function is integrated by 8-point Gauss-Legendre
            rules on these bins, of which there are 128 by default.

    Example:
        >>> import numpyro
        >>> from jaxpp.interop.numpyro import poisson_process
        >>> def model():
        ...     poisson_process("events", pp.Events([1, 2, 6], (0, 10)), np.array([1.0]))
        >>> print(numpyro.infer.util.log_density(model, (), {}, {})[0])
        -10.0
    """
    checked = binning.events_on_line(data, "poisson_process")
    line = checked.timeline
    bins = None if edges is None else binning.check_bins(edges, ())
    if not callable(intensity):
        levels = jnp.asarray(intensity)
        counts, exposure = checked.histogram(unit_edges := binning.unit_edges(bins or levels.shape[-1], checked, 1))
        if len(counts) != levels.shape[-1]:
            raise ValueError(f"There are {levels.shape[-1]} levels, but the edges make {len(counts)} bins.")
        with numpyro.handlers.infer_config(config_fn=lambda _: {EDGES: unit_edges}):
            numpyro.factor(name, jnp.sum(xlogy(counts, levels) - line.length * exposure * levels, axis=-1))
        return

    def rate(positions: np.ndarray) -> Array:
        return jnp.broadcast_to(intensity(jnp.asarray(line.origin + line.length * positions)), positions.shape)

    known = checked.exposure.knots if checked.counts is None or line.period else line.position(checked.readings)
    cuts, (nodes, weights) = (
        np.union1d(binning.unit_edges(bins or 128, checked, 1), known),
        np.polynomial.legendre.leggauss(8),
    )
    cuts = cuts[(cuts >= known[0]) & (cuts <= known[-1])]
    middles, halves = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
    heights = checked.exposure.at(middles)
    middles, halves, heights = middles[heights > 0], halves[heights > 0], heights[heights > 0]
    masses = dot(rate((middles[:, None] + halves[:, None] * nodes).ravel()).reshape(-1, 8), weights) * halves
    if checked.counts is None:
        events = jnp.sum(jnp.log(rate(checked.ordered())))
    elif line.period and isinstance(checked, EventData):
        lower, upper, counts = (each[checked.counts > 0] for each in checked.counted[:3])
        phases = (lower[:, None] + (upper - lower)[:, None] * (nodes + 1) / 2) % 1
        events = dot(counts, jnp.log(dot(rate(phases.ravel()).reshape(-1, 8), weights) / 2))
    else:
        owner = np.clip(np.searchsorted(known, middles) - 1, 0, len(checked.counts) - 1)
        events = jnp.sum(
            xlogy(checked.counts, jax.ops.segment_sum(masses, owner, len(checked.counts)) / np.diff(known))
        )
    numpyro.factor(name, events - line.length * dot(masses, heights))


def from_numpyro(model: Callable[[Events], object], intensity: str) -> FourMethods:
    """Turn a NumPyro model into one that `fit`, `fit_many`, `compare`, `calibrate` and `study` take.

    It is sampled by NUTS, and gets every query and plot of a curve. Its other sampled and deterministic sites are in
    `Posterior.params`. Data sets share compiled code if the model takes only arrays of the same shapes from them, as
    `poisson_process` does for levels. Its fits cannot be saved, since a saved file holds no code.

    Args:
        model: A function that takes the data, draws continuous sites, and adds a likelihood such as `poisson_process`.
        intensity: The name of a sampled or deterministic site of shape `(bins,)`, with the events per unit of time in
            each bin. The bins are those that `poisson_process` was given, or else equal ones over the window or period.

    Returns:
        A model.

    Example:
        >>> import numpyro
        >>> from jaxpp.interop.numpyro import from_numpyro, poisson_process
        >>> def two_levels(data):
        ...     levels = numpyro.sample("levels", numpyro.distributions.Exponential(1.0).expand([2]))
        ...     poisson_process("events", data, levels, edges=[1851, 1890, 1963])
        >>> post = pp.fit(pp.datasets.coal(), from_numpyro(two_levels, "levels"))
        >>> post.intensity([1860, 1900]).mean.round()
        array([3., 1.])
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function of the data; not {type(model).__name__}.")
    if not isinstance(intensity, str):
        raise TypeError(f"intensity must be the name of the site that has the levels, not {type(intensity).__name__}.")
    return NumPyroModel(model, intensity)
