"""Families of step functions, and the base of the models whose bins are fixed before sampling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.interface import Data
from jaxpp.data.timeline import TOLERANCE
from jaxpp.models.protocols import Family, OnFixedBins, Parameters, Sample, SavesDraws
from jaxpp.numerics.arrays import as_leaf, capacity_for, dot, look_up, pad, padded_leaf
from jaxpp.numerics.trees import as_pytree

_FEW_POINTS = 32


@as_pytree
@dataclass(frozen=True)
class FixedBins(Family[Array], OnFixedBins[Array]):
    """A draw is the (capacity,) log intensity in each bin."""

    bins: Array  # () how many are in use
    edges: Array  # (capacity + 1,) padded with infinity
    observed: Array  # (capacity,) whether each bin has some exposure

    @classmethod
    def between(cls, edges: np.ndarray, exposure: np.ndarray) -> "FixedBins":
        """Pad the bins, on the host."""
        capacity = capacity_for(len(exposure))
        return cls(
            as_leaf(np.int32(len(exposure))),
            padded_leaf(edges, capacity + 1, np.inf),
            padded_leaf(exposure > 0, capacity),
        )

    def at(self, draw: Array, x: Array) -> Array:
        return jnp.exp(self.watched(draw, x))

    def watched(self, draw: Array, x: Array) -> Array:
        return value_at(jnp.asarray(draw), self.edges, self.bins, jnp.asarray(x))

    def integral(self, draw: Array, intervals: Array) -> Array:
        return integral_over(draw, self.edges, intervals)

    def shape_only(self, draw: Array) -> Array:
        return below_one(draw, self.observed)

    def breaks(self) -> np.ndarray:
        return np.asarray(self.edges[: self.bins + 1])

    def log_levels(self, draws: Array) -> np.ndarray:
        return np.asarray(draws)[..., : self.bins]


class SavesFixedBins(SavesDraws):
    """Saving, for a model whose family is `FixedBins`."""

    def write_draws(self, family: FixedBins, draws: Array) -> Mapping[str, object]:
        return {"edges": family.breaks(), "log_intensity": family.log_levels(draws)}

    def read_draws(self, saved: Mapping[str, Any], data: Data) -> tuple[Family, object]:
        family = FixedBins.between(saved["edges"], data.exposure.over(saved["edges"]))
        return family, pad(saved["log_intensity"], len(family.observed))


class Steps(NamedTuple):
    """A step function with edges of its own."""

    bins: Array  # () how many are in use
    edges: Array  # (capacity + 1,) padded with infinity
    log_levels: Array  # (capacity,) the log intensity in each


@as_pytree
@dataclass(frozen=True)
class AnySteps(Family[Steps]):
    """Evaluates draws from a prior."""

    def at(self, draw: Steps, x: Array) -> Array:
        return jnp.exp(value_at(draw.log_levels, draw.edges, draw.bins, x))

    def integral(self, draw: Steps, intervals: Array) -> Array:
        return integral_over(draw.log_levels, draw.edges, intervals)


def sample_of_steps(edges: list[np.ndarray], log_levels: list[np.ndarray], parameters: Parameters) -> Sample:
    """Pad and stack draws from a prior."""
    bins = np.array([len(each) for each in log_levels], np.int32)
    room = 1 << int(max(bins.max() - 1, 31)).bit_length()
    all_edges = np.stack([pad(each, room + 1, np.inf) for each in edges])
    all_levels = np.stack([pad(each, room, -np.inf) for each in log_levels])
    return Sample(AnySteps(), Steps(as_leaf(bins), as_leaf(all_edges), as_leaf(all_levels)), parameters)


def value_at(values: Array, edges: Array, bins: Array, x: Array) -> Array:
    """Evaluate a step function. Bins are closed on the left, and the last on both sides."""
    # XLA would repeat a bisection for every draw that shares these edges, but it counts only once.
    method = "compare_all" if jnp.size(x) <= _FEW_POINTS else "scan_unrolled"
    index = jnp.searchsorted(edges, x + TOLERANCE, side="right", method=method).astype(bins.dtype) - 1
    return look_up(values, jnp.clip(index, 0, bins - 1))


def below_one(log_levels: Array, observed: Array) -> Array:
    """Divide levels by the highest that was observed."""
    return log_levels - jnp.max(jnp.where(observed, log_levels, -jnp.inf))


def integral_over(log_levels: Array, edges: Array, intervals: Array) -> Array:
    """Integrate a step function over (lower, upper) rows.

    It sums overlaps, since a difference of running totals would let one huge level in a gap swamp the others.
    """
    overlap = jnp.minimum(intervals[:, 1:], edges[None, 1:]) - jnp.maximum(intervals[:, :1], edges[None, :-1])
    overlap = jnp.where(overlap > 1e-14, overlap, 0)
    levels = jnp.exp(log_levels)
    overflowed = jnp.isinf(levels)
    return jnp.where(
        dot(overlap, overflowed.astype(levels.dtype)) > 0, jnp.inf, dot(overlap, jnp.where(overflowed, 0, levels))
    )
