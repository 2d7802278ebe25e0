"""How far beyond the window the default base reaches.

With atoms only inside the window, a mixture's prior mean falls to a half at an edge and to a quarter in a corner, and
the posterior follows it down. So the base reaches as far as the kernel does. Every atom out there costs time, and so
the margin of a kernel whose width is learned follows a quick kernel estimate: it is wide for smooth data, and narrow
for tight clusters.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.kernels.custom import Custom
from jaxpp.kernels.indicator import Window
from jaxpp.numerics.arrays import cast
from jaxpp.numerics.priors import is_learned
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.pilot import Pilot
from jaxpp.papers.mixture.smoothing import Smoothing, takes_theta

_NORMAL_REACH = 3.0  # bandwidths, beyond which a normal kernel has 0.1% of its mass on one side
_WIDEST = 2.0  # window lengths. With that the prior mean sags by under 2%, and atoms further out only slow the chains.
_MOST_DILUTED = 2.3  # window lengths, with the margins
# ShrinkageMixture rescales each kernel to the window. These margins, in spreads, make its prior mean 1 at an edge.
_RESCALED_NORMAL, _RESCALED_WINDOW = 0.34, 0.46


def margins(observed: Observed, kernel: Smoothing, pilot: Pilot, *, rescaled: bool) -> np.ndarray:
    """Return the margin along each axis of the unit box. It is 0 on a circle, and for the kernels that set a shape."""
    form, none = kernel.form, np.zeros(observed.axes)
    if observed.closed:
        return none
    if isinstance(form, Custom):
        return none if rescaled or takes_theta(form.source.inner) else reach_of_own(form)
    if not form.local:
        return none
    if not is_learned(kernel.prior):
        spread = float(form.width) / (3**0.5 if isinstance(form, Window) else 1)
        if rescaled:
            return spread * (_RESCALED_WINDOW if isinstance(form, Window) else _RESCALED_NORMAL) / observed.length
        if isinstance(form, Window):
            return float(form.width) / observed.length
        return np.minimum(spread * _NORMAL_REACH / observed.length, _WIDEST)
    width = pilot.bandwidth()
    if rescaled:  # A rectangle that shrank past the margin would miss the window, and have no density there.
        return none if isinstance(form, Window) else _RESCALED_NORMAL * width * observed.side / observed.length
    if observed.axes > 1 and pilot.shows_detail():  # A wider margin would hold most of the atoms.
        return _NORMAL_REACH * pilot.bandwidth(slack=0) * observed.side / observed.length
    # On smooth data the mixture's bandwidth is several times the pilot's, and on clusters about the same.
    return np.minimum(width * (_NORMAL_REACH + 20 * width), 1) * observed.side / observed.length


def dilution(observed: Observed, margin: np.ndarray) -> float:
    """Return the factor by which the default mass must grow, so that the window keeps its share beside the margin.

    That matters in space, where margins multiply. A very wide margin goes with a wide kernel, and then needs no more
    mass, since its atoms all reach the window.
    """
    if observed.outline is None:
        ratio = float(np.prod(1 + 2 * margin))
    else:
        ratio = observed.outline.widened(margin).shape.area / observed.outline.shape.area
    return ratio if observed.axes > 1 and ratio <= _MOST_DILUTED**observed.axes else 1.0


def reach_of_own(form: Custom) -> np.ndarray:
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
def _from_both_corners(form: Custom, offsets: np.ndarray) -> jax.Array:
    """Evaluate the kernel at the unit box's lowest and highest corner, for atoms at these offsets from each."""
    return jnp.stack([form.value(jnp.full_like(offsets, corner), corner + offsets) for corner in (0.0, 1.0)])
