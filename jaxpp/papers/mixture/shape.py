"""Building, on the host, the base distribution of the atoms, a quadrature against it, and a scale that varies."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpp.data.functions import evaluate
from jaxpp.data.polygon import Outline
from jaxpp.hyperparameters import is_proper_and_continuous
from jaxpp.kernels.indicator import Threshold
from jaxpp.numerics.arrays import as_leaf, capacity_for, cast, pad, pad_for_search, padded_leaf
from jaxpp.numerics.compiler import jit_for_set_up
from jaxpp.numerics.priors import Distribution
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.base import Base, Even, Given, Lookup, Tiled
from jaxpp.papers.mixture.smoothing import Smoothing

_SAMPLE = 1 << 14
_JUST_INSIDE = 1 / _SAMPLE  # so that a scale may be infinite at the window's very edge
_PANELS = {1: (32, 8), 2: (2, 12), 3: (2, 5), 4: (2, 3)}  # For each number of axes: panels an axis, nodes a panel.
_ORDER_WITH_MARGIN = {2: 7, 3: 3, 4: 2}  # Nodes a panel, where the margins are two further panels.


class Shape(NamedTuple):
    """A base, with (axes, nodes) positions and weights that integrate against it."""

    base: Base
    nodes: np.ndarray
    weights: np.ndarray
    limits: np.ndarray  # (2, axes): an atom beyond these stands for a point mass on them
    margin: np.ndarray  # (axes,) by which a default base reaches beyond the window


def check_base(base: object) -> None:
    """Accept None or a continuous NumPyro distribution."""
    if base is not None and not is_proper_and_continuous(base):
        raise ValueError(f"base must be a proper, continuous NumPyro distribution, not {type(base).__name__}.")


def shape_of(
    base: Distribution | None, observed: Observed, smoothing: Smoothing, margin: np.ndarray, *, skip_gaps: bool
) -> Shape:
    """By default the base is uniform on the window and the `margin` around it, and unless `skip_gaps` on its gaps."""
    axes, form = observed.axes, smoothing.form
    limits = np.array([[-np.inf], [np.inf]]).repeat(axes, axis=1)
    if base is not None:
        return Shape(*_given(base, observed, smoothing), limits, margin)
    lower, upper = observed.watched[:2] if skip_gaps else (np.zeros((1, axes)), np.ones((1, axes)))
    if isinstance(form, Threshold):
        # Half of each axis lies past the end at which the kernel is 1 everywhere. That half is the point mass.
        farthest = np.maximum(np.abs(form.centre - lower.min(axis=0)), np.abs(upper.max(axis=0) - form.centre))
        limits = np.stack([np.zeros(axes), farthest])
        lower, upper = (-farthest[None], farthest[None]) if form.rising else (0 * farthest[None], 2 * farthest[None])
    elif observed.outline is not None:
        outline = observed.outline.widened(margin)
        nodes, areas = outline.nodes(1000)
        return Shape(_tiled(outline), *_padded(nodes.T, areas), limits, margin)
    panels, order = _PANELS.get(axes, (1, 3 if axes < 8 else 1))
    inner = np.linspace(lower[0], upper[0], 1 + (panels if axes < 4 else 1), axis=1)
    lower, upper = _widened(lower, upper, margin)
    if margin.any() and axes in _ORDER_WITH_MARGIN:  # The exposure changes fastest at the window's edges.
        rules = [_gauss(np.hstack([lower.T, inner, upper.T]), _ORDER_WITH_MARGIN[axes])]
    else:
        rules = [
            _gauss(np.linspace(*ends, 1 + -(-panels // len(lower)), axis=1), order)
            for ends in zip(lower, upper, strict=True)
        ]
    nodes, weights = (np.concatenate(parts, axis=-1) for parts in zip(*rules, strict=True))
    volumes = np.prod(upper - lower, axis=1)
    return Shape(
        Even(as_leaf(lower.T), as_leaf(upper.T), as_leaf(_running(volumes)), -np.log(volumes.sum())),
        *_padded(nodes, weights),
        limits,
        margin,
    )


def sample(base: Base, axes: int) -> np.ndarray:
    """Draw many (axes, draws) atoms, the same ones each time."""
    with jax.enable_x64(True):
        return np.asarray(_sample(cast(base, np.float64), np.random.default_rng(0).random((axes, _SAMPLE))))


def log_density(base: Base, atoms: np.ndarray) -> np.ndarray:
    """Evaluate the base at (axes, atoms)."""
    with jax.enable_x64(True):
        padded = pad(atoms, 1 << max(12, atoms.shape[1].bit_length()))
        return np.asarray(_log_density(cast(base, np.float64), padded))[: atoms.shape[1]]


def tabulate_scale(scale: Callable[..., ArrayLike], shape: Shape, observed: Observed, smoothing: Smoothing) -> Lookup:
    """Tabulate over the base's range, with half of the knots on the window if the base is much wider.

    The function need not make sense in a margin that the user never asked for. There it keeps its value at the edge.
    """
    drawn, knots = sample(shape.base, observed.axes), []
    if shape.margin.any():
        drawn = np.clip(drawn, _JUST_INSIDE, 1 - _JUST_INSIDE)
    size = {1: 4095, 2: 255, 3: 31}.get(observed.axes, 7)
    for low, high in np.clip([drawn.min(axis=1), drawn.max(axis=1)], *shape.limits).T:
        near = (max(low, -0.25), min(high, 1.25))
        if not 0 < near[1] - near[0] < (high - low) / 2:
            knots.append(np.linspace(low, high, size))
            continue
        far = np.linspace(low, high - (near[1] - near[0]), size // 2)
        knots.append(
            np.sort([*np.where(far < near[0], far, far + near[1] - near[0]), *np.linspace(*near, size // 2 + 3)[1:-1]])
        )
    grid = np.stack([axis.ravel() for axis in np.meshgrid(*knots[::-1], indexing="ij")][::-1], axis=1)
    if isinstance(smoothing.form, Threshold) and np.any(smoothing.form.centre):
        distances = grid * observed.length
        places = distances[:, 0] if observed.on_line else distances
    else:
        places = observed.places(grid)
    values = evaluate(scale, places, "scale")
    if not values.any():
        raise ValueError("scale is 0 wherever the base puts atoms. It must be positive somewhere.")
    return Lookup(padded_leaf(np.array(knots), size + 1, np.inf), as_leaf(values))


def _given(
    distribution: Distribution, observed: Observed, smoothing: Smoothing
) -> tuple[Given, np.ndarray, np.ndarray]:
    axes = observed.axes
    if distribution.shape() not in ((axes,), *[()] * (axes == 1)):
        raise ValueError(
            f"base must describe one place, with {axes} coordinate{'s' * (axes > 1)}, "
            f"but {type(distribution).__name__} has shape {distribution.shape()}."
        )
    base = Given(distribution, as_leaf(smoothing.atom_origin), as_leaf(1 / observed.length), False)
    drawn = sample(base, axes)
    if not np.isfinite(drawn).all():
        raise ValueError(
            f"The base {type(distribution).__name__} draws values that are not finite. Check its parameters."
        )
    if smoothing.form.closed:
        if drawn.min() < -1 or drawn.max() > 2:
            raise ValueError(
                "With a period, the base is a distribution of phases, and must stay within a period of them."
            )
        base, drawn = Given(distribution, base.origin, base.stretch, True), drawn % 1
    # The panels follow both the base's quantiles and the window, which is where the exposure varies.
    cuts, order = {1: (33, 4), 2: (9, 2)}.get(axes, (3 if axes < 5 else 2, 1))
    window = np.clip(np.linspace(-0.25, 1.25, cuts), drawn.min(axis=1)[:, None], drawn.max(axis=1)[:, None])
    nodes, weights = _gauss(np.sort(np.hstack([np.quantile(drawn, np.linspace(0, 1, cuts), axis=1).T, window])), order)
    weights = weights * np.exp(log_density(base, nodes))
    weights = np.where(np.isfinite(weights), weights, 0)
    return base, nodes, weights / weights.sum()


def _widened(lower: np.ndarray, upper: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen one box, or several parts of a line, which then meet halfway across a narrow gap."""
    halfway = (upper[:-1] + lower[1:]) / 2
    lower, upper = lower - margin, upper + margin
    lower[1:], upper[:-1] = np.maximum(lower[1:], halfway), np.minimum(upper[:-1], halfway)
    return lower, upper


def _tiled(outline: Outline) -> Tiled:
    corners, areas = outline.triangles
    edges = outline.segments(np.inf)
    (start, bottom), (end, top) = np.where(edges[:, :1, 1:] < edges[:, 1:, 1:], edges, edges[:, ::-1]).transpose(
        1, 2, 0
    )
    table, count = np.stack([bottom, top, start, (end - start) / (top - bottom)]), 1 << (len(edges) // 4).bit_length()
    lowest, highest = np.clip([bottom, top], 0, 1) * count  # The outer bands take in whatever lies beyond the unit box.
    bands = [table[:, (lowest <= band + 1.01) & (highest >= band - 0.01)] for band in range(count)]
    room = 8 * -(-max(band.shape[1] for band in bands) // 8)
    shares = _running(areas)
    padded = np.moveaxis(pad(np.moveaxis(corners, 0, -1), len(shares)), -1, 0)
    return Tiled(
        as_leaf(padded), as_leaf(shares), -np.log(areas.sum()), as_leaf(np.stack([pad(band, room) for band in bands]))
    )


def _running(volumes: np.ndarray) -> np.ndarray:
    return pad_for_search(np.concatenate([[0], np.cumsum(volumes)[:-1] / volumes.sum(), [1]]), 4)


def _gauss(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The product over axes of Gauss-Legendre rules on the panels between (axes, edges)."""
    shares, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[..., None] / 2
    nodes, weights = ((edges[:, :-1, None] + half * (shares + 1)), half * weights)
    grids = (np.stack(np.meshgrid(*part.reshape(len(edges), -1))).reshape(len(edges), -1) for part in (nodes, weights))
    return next(grids), next(grids).prod(axis=0)


def _padded(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    room = capacity_for(len(weights))
    return nodes.take(np.arange(room), axis=1, mode="clip"), pad(weights / weights.sum(), room)


@jit_for_set_up
def _sample(base: Base, uniforms: np.ndarray) -> jax.Array:
    return base.place(jax.random.key(0, impl="threefry2x32"), as_leaf(uniforms))


@jit_for_set_up
def _log_density(base: Base, atoms: jax.Array) -> jax.Array:
    return base.log_density(atoms)
