"""The events' likelihood, roughly, in terms of the intensity on an even grid over the unit interval or square."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.kernels.regions import hat_integrals
from jaxpp.numerics.arrays import as_leaf, capacity_for, dot, pad, padded_leaf
from jaxpp.numerics.compiler import Use, jitted


class BinnedLikelihood(NamedTuple):
    """Its cost does not depend on the number of events. It is built on the host."""

    counts: Array  # the events shared between their nearest nodes; or with `spans`, each interval's count
    spans: Array | None  # (intervals, nodes) weights that integrate over each interval

    @classmethod
    def of_places(cls, positions: np.ndarray, nodes: int) -> "BinnedLikelihood":
        """Share each of the (events, axes) among the corners of its cell, so that its mean place is kept."""
        places = np.clip(positions, 0, 1) * (nodes - 1)
        cells, counts = np.minimum(places.astype(int), nodes - 2), np.zeros([nodes] * places.shape[1])
        for corner in itertools.product((0, 1), repeat=places.shape[1]):
            np.add.at(counts, tuple((cells + corner).T), np.prod(1 - np.abs(places - cells - corner), axis=1))
        return cls(as_leaf(counts), None)

    @classmethod
    def of_intervals(cls, ends: np.ndarray, counts: np.ndarray, nodes: int) -> "BinnedLikelihood":
        """Take counts in the (intervals, 2) `ends`, which may repeat."""
        distinct, which = np.unique(ends, axis=0, return_inverse=True)
        with jax.enable_x64(True):
            spans = np.asarray(
                jitted(hat_integrals, Use.ONCE, static=(2,))(*pad(distinct.T, capacity_for(len(distinct))), nodes)
            )
        return cls(padded_leaf(np.bincount(which, counts), spans.shape[1]), as_leaf(spans.T))

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.counts.shape if self.spans is None else self.spans.shape[1:]

    def for_smooth(self) -> "BinnedLikelihood":
        """Correct the grid for an intensity that is smooth between its nodes."""
        if self.spans is None:
            return self._replace(counts=for_smooth(self.counts, self.counts.ndim))
        return self._replace(spans=for_smooth(self.spans, 1))

    def log_likelihood(self, intensity: Array) -> Array:
        """Return the events' terms, given the intensity at the nodes."""
        values = intensity if self.spans is None else dot(self.spans, intensity)
        return dot(self.counts.ravel(), jnp.log(jnp.maximum(values, 1e-20)).ravel())


def for_smooth(weights: Array, axes: int) -> Array:
    """Correct the weights of a grid's nodes, along its last one or two `axes`, for the curvature between them.

    A chord lies above a curve by a twelfth of its second difference, on average. An end takes its neighbour's.
    """
    nodes = weights.shape[-1]
    second_differences = np.pad(np.diff(np.eye(nodes), 2, axis=0), ((1, 1), (0, 0)), mode="edge")
    correction = jnp.asarray(np.eye(nodes) - second_differences / 12, weights.dtype)
    return dot(weights, correction) if axes == 1 else dot(correction.T, dot(weights, correction))
