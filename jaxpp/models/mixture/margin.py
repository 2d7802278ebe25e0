"""How far beyond the window the default base reaches.

With atoms only inside the window, a mixture's prior mean falls to a half at an edge and to a quarter in a corner, and
the posterior follows it down. So the base reaches as far as the kernel does. Every atom out there costs time, and so
the margin of a kernel whose width is learned follows a quick kernel estimate: it is wide for smooth data, and narrow
for tight clusters.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.data.exposure import Exposure
from jaxpp.data.timeline import Pieces
from jaxpp.kernels.custom import Custom
from jaxpp.kernels.indicator import Window
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.smoothing import Smoothing, takes_theta
from jaxpp.numerics.arrays import cast
from jaxpp.numerics.priors import is_learned

_NORMAL_REACH = 3.0  # bandwidths, beyond which a normal kernel has 0.1% of its mass on one side
_WIDEST = 2.0  # window lengths. With that the prior mean sags by under 2%, and atoms further out only slow the chains.
_CELLS = {1: 256, 2: 96, 3: 24, 4: 10}  # along each axis of the pilot estimate's grid
_PILOT_WIDTHS = 0.2 * 2.0 ** -np.arange(0, 6, 0.5)  # as shares of the window's side, the widest first
_PILOT_SLACK = 3.0  # of log likelihood, by which a narrower pilot must be better
# ShrinkageMixture rescales each kernel to the window. These margins, in spreads, make its prior mean 1 at an edge.
_RESCALED_NORMAL, _RESCALED_WINDOW = 0.34, 0.46


def margins(observed: Observed, kernel: Smoothing, *, rescaled: bool) -> np.ndarray:
    """Return the margin along each axis of the unit box. It is 0 on a circle, and for the kernels that set a shape."""
    form, none = kernel.form, np.zeros(observed.axes)
    if observed.closed:
        return none
    if isinstance(form, Custom):
        return none if rescaled or takes_theta(form.source.inner) else _reach_of_own(form)
    if not form.local:
        return none
    if not is_learned(kernel.prior):
        spread = float(form.width) / (3**0.5 if isinstance(form, Window) else 1)
        if rescaled:
            return spread * (_RESCALED_WINDOW if isinstance(form, Window) else _RESCALED_NORMAL) / observed.length
        if isinstance(form, Window):
            return float(form.width) / observed.length
        return np.minimum(spread * _NORMAL_REACH / observed.length, _WIDEST)
    pilot = pilot_bandwidth(observed)
    if rescaled:  # A rectangle that shrank past the margin would miss the window, and have no density there.
        return none if isinstance(form, Window) else _RESCALED_NORMAL * pilot * observed.side / observed.length
    # On smooth data the mixture's bandwidth is several times the pilot's, and on clusters about the same.
    return np.minimum(pilot * (_NORMAL_REACH + 20 * pilot), 1) * observed.side / observed.length


def pilot_bandwidth(observed: Observed) -> float:
    """Cross-validate a normal kernel estimate on a grid. Returns its bandwidth as a share of the window's side."""
    if observed.axes not in _CELLS or observed.events < 2:
        return float(_PILOT_WIDTHS[0])
    counts, exposure = _on_grid(observed)
    middles, used = (np.arange(len(counts)) + 0.5) / len(counts), (counts > 0) & (exposure > 0)
    finest = max(observed.resolution / observed.side, 0.5 / len(counts))
    widths, scores = _PILOT_WIDTHS[: max(1, np.sum(finest <= _PILOT_WIDTHS))], []
    for width in widths:
        blurs = [
            np.exp(-(((middles - middles[:, None]) * length / (width * observed.side)) ** 2) / 2)
            for length in observed.length
        ]
        near, watched = (functools.reduce(_blur_first_axis, blurs, table) for table in (counts, exposure))
        watched = np.maximum(watched, 1e-300)
        # A little of the average rate keeps one lone event from deciding the matter.
        others = (near - np.minimum(counts, 1)) / watched + 0.01 * counts.sum() / exposure.sum()
        scores.append(counts[used] @ np.log(others[used]) - np.sum(exposure * near / watched))
    return float(widths[np.argmax(np.array(scores) >= max(scores) - _PILOT_SLACK)])


def _blur_first_axis(table: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """The blurred axis becomes the last, so that one call for each axis restores their order."""
    return np.tensordot(table, blur, (0, 0))


def _on_grid(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Return the count and the exposure of equal cells. Counts in intervals are spread evenly over them."""
    cells = _CELLS[observed.axes]
    if observed.upper is not None:  # Finer cells would take each interval's noise for a pattern.
        cells = int(np.clip(observed.side / (2 * observed.resolution), 4, cells))
    edges = np.linspace(0, 1, cells + 1)
    if observed.upper is None:
        counts = np.histogramdd(np.clip(observed.lower, 0, 1), [edges] * observed.axes)[0]
    else:
        lower, upper = observed.lower[:, 0], observed.upper[:, 0]
        counts = Exposure.of(Pieces(lower, upper, observed.counts / (upper - lower), lower), 1).over(edges)
    if observed.on_line:
        return counts, observed.exposure.over(edges)
    return counts, np.ones(counts.shape) if observed.outline is None else observed.outline.coverage(edges, edges)


def _reach_of_own(form: Custom) -> np.ndarray:
    """Probe a user's kernel. It gets a margin only if it moves with its atom, and fades on both sides of it."""
    axes, distances = len(form.stretch), np.geomspace(1e-4, 4, 256)
    # The axes are (coordinate, probed axis, side, distance).
    offsets = np.eye(axes)[:, :, None, None] * np.array([-1, 1])[:, None] * np.append(0, distances)
    with jax.enable_x64(True):
        at_start, at_end = np.asarray(_from_both_corners(cast(form, np.float64), offsets))
    if not (np.isfinite(at_start).all() and np.allclose(at_start, at_end, rtol=1e-6, atol=1e-9 * at_start.max())):
        return np.zeros(axes)
    mass = at_start[..., 1:].max(axis=1) * np.diff(distances, prepend=0)
    faded = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1] < 0.003 * mass.sum(axis=1, keepdims=True)
    return np.where(faded.any(axis=1), distances[faded.argmax(axis=1)], 0)


@jax.jit
def _from_both_corners(form: Custom, offsets: Any) -> jax.Array:
    """Evaluate the kernel at the unit box's lowest and highest corner, for atoms at these offsets from each."""
    return jnp.stack([form.value(jnp.full_like(offsets, corner), corner + offsets) for corner in (0.0, 1.0)])
