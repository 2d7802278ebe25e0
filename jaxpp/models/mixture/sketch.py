"""Summarising the events on a coarse grid, for the forces of the blocked sampler's glide."""

import itertools

import jax
import numpy as np

from jaxpp.kernels.form import Form
from jaxpp.kernels.regions import hat_integrals
from jaxpp.models.mixture.observed import Observed
from jaxpp.numerics.arrays import capacity_for, pad
from jaxpp.samplers.mixture.rows import Sketch

_hat_integrals = jax.jit(hat_integrals, static_argnums=2)


def sketch_of(observed: Observed, kernel: Form) -> Sketch | None:
    """Return None where a grid would cost more than it saves."""
    if observed.axes > (2 if kernel.positive else 1) or kernel.theta is not None:
        return None
    nodes = 32 if observed.axes == 2 else 80 if kernel.positive else 400
    if observed.upper is None:
        return Sketch(_shared(np.clip(observed.lower, 0, 1) * (nodes - 1), nodes), None)
    ends, which = np.unique(np.hstack([observed.lower, observed.upper]), axis=0, return_inverse=True)
    with jax.enable_x64(True):
        spans = np.asarray(_hat_integrals(*pad(ends.T, capacity_for(len(ends))), nodes))
    return Sketch(pad(np.bincount(which, observed.counts), spans.shape[1]), spans.T)


def _shared(places: np.ndarray, nodes: int) -> np.ndarray:
    """Share each event among the corners of its cell, so that its mean place is kept."""
    cells, counts = np.minimum(places.astype(int), nodes - 2), np.zeros([nodes] * places.shape[1])
    for corner in itertools.product((0, 1), repeat=places.shape[1]):
        np.add.at(counts, tuple((cells + corner).T), np.prod(1 - np.abs(places - cells - corner), axis=1))
    return counts
