"""Assembling the samplers' problem from data and a prior."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.hyperparameters import starting_point
from jaxpp.kernels.regions import Blurred
from jaxpp.models.mixture import regions, sizes
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.shape import Shape, shape_of, tabulate_scale
from jaxpp.models.mixture.sketch import sketch_of
from jaxpp.models.mixture.smoothing import Smoothing, smoothing
from jaxpp.models.mixture.start import Seeds
from jaxpp.numerics.arrays import cast, pad
from jaxpp.numerics.priors import ShiftedGamma, ShiftedLogNormal, is_learned
from jaxpp.samplers.mixture.allocate import tiles_for
from jaxpp.samplers.mixture.rows import Places, Rows, Spans
from jaxpp.samplers.mixture.target import Prior, Problem, Starts, Total

_MOST_FOR_URN = 256  # events, up to which "auto" takes the sampler that truncates nothing
_MOST_LABELLED = 64  # events a row, beyond which one multinomial draw costs less than a label for each
_FEWEST_GLIDING = 256
_START_WIDTHS = (0.6, 0.85, 1.2, 1.7)


class Host(NamedTuple):
    """What turns atoms back into the user's units, and how the problem may grow."""

    atom_origin: Any
    limits: Any
    spare_chosen: Any


def build(model: Any, observed: Observed, total: Total | None = None, least_mass: float = 0.0) -> Problem:
    """`total` is given for the shrinkage prior, whose default mass must then stay above `least_mass`."""
    events, kernel = observed.events, smoothing(model.kernel, observed)
    shape = shape_of(model.base, observed, kernel, skip_gaps=total is not None)
    exposure, widths = _exposure(observed, kernel)
    with jax.enable_x64(True):
        at_nodes = np.asarray(_integral(*cast((exposure, kernel.form, shape.nodes), np.float64)))
    _check_exposure(at_nodes, shape, normalised=total is not None)

    typical_mass = min(observed.axes * max(events, 1) ** (observed.axes / (observed.axes + 2)), 200)
    mass = ShiftedGamma(typical_mass, least_mass) if model.mass is None else model.mass
    start_mass, free_mass = starting_point(mass, least_mass + typical_mass)
    scale, power, lookup = model.scale, 0.0, None
    # The scale, times the prior's shape, that gives the data's count.
    guess = max(events, 1) / (at_nodes @ shape.weights if total is None else total.replicates)
    if scale is None:
        scale, power = ShiftedLogNormal(np.log(guess), 1.5), -1.0 if total is None else -total.of_mass
    elif callable(scale) and not is_learned(scale):
        scale, lookup = 1.0, tabulate_scale(scale, shape, observed, kernel)
    free_scale = starting_point(scale, guess / start_mass ** (1 + power))[1]
    prior = Prior(mass, scale, kernel.prior, power, kernel.unit, kernel.power, total)

    sampler = model.sampler
    if sampler == "auto":
        sampler = "urn" if events <= _MOST_FOR_URN and model.atoms is None else "blocked"
    bundled = sampler != "urn" and events > _MOST_LABELLED * len(observed.counts)
    axis = int(np.argmax(observed.length))
    rows, source = _rows(observed, axis, bundled)
    roomy_mass = start_mass * (2 if is_learned(mass) else 1)
    wanted = sizes.needed(sampler, roomy_mass, events) * (1.5 if sampler == "blocked" and not is_learned(mass) else 1.1)
    if sampler == "blocked":  # Its error falls only as clusters / atoms, and on small data atoms are cheap.
        wanted = max(wanted, min(64 * sizes.expected_clusters(start_mass, events), 384, 2e4 / max(events, 1)))
    count = sizes.slots_for(sampler, wanted, events) if sampler == "urn" or model.atoms is None else model.atoms

    seeds = Seeds(observed, rows, source, shape.base, lookup)
    factors = _START_WIDTHS if kernel.form.positive else (1.0,)
    if kernel.form.positive:
        clusters = min(sizes.expected_clusters(start_mass, events), count / 2)
        found = [seeds.nearest(1 + int(clusters * factors[0] / factor)) for factor in factors]
    else:
        found = [seeds.cover(kernel.form)]
    if (fewest := max(atoms.shape[1] for atoms, _ in found)) > (
        count if model.atoms and sampler != "urn" else count // 2 + 1
    ):
        if model.atoms is not None and sampler != "urn":
            raise ValueError(
                f"{count:,} atoms cannot reach every event with this kernel: that takes about {fewest:,}. "
                "Raise `atoms` or leave it unset, or widen the kernel."
            )
        count = max(fewest, sizes.slots_for(sampler, 2 * fewest, events))
    slots = sizes.mask(count)
    free_widths = [starting_point(kernel.prior, kernel.typical * factor, within=0.02)[1] for factor in factors]
    starts = Starts(
        np.stack(
            [np.hstack([atoms, seeds.pool]).take(np.arange(len(slots)), axis=1, mode="wrap") for atoms, _ in found]
        ),
        np.stack([pad(labels.astype(np.int32), len(rows.count)) for _, labels in found]),
        np.array([[free_mass, free_scale, free_width] for free_width in free_widths])[:, np.array(prior.learned)],
    )
    spare = sizes.mask((model.atoms or sizes.spare_for(roomy_mass)) if sampler == "urn" else 0)
    host = Host(kernel.atom_origin, shape.limits, sampler == "urn" and model.atoms is None)
    sketch = sketch_of(observed, kernel.form) if sampler == "blocked" and events >= _FEWEST_GLIDING else None
    parts = (
        rows,
        sketch,
        events,
        kernel.form,
        exposure,
        shape.base,
        lookup,
        shape.nodes,
        shape.weights,
        prior,
        slots,
        spare,
    )
    return Problem(*parts, starts, widths, host, axis, sampler, bundled)


def _rows(observed: Observed, axis: int, bundled: bool) -> tuple[Rows, np.ndarray]:
    """Sort the rows along `axis`, repeat each for every event that it holds unless `bundled`, and pad them."""
    source = np.lexsort([*observed.lower.T, observed.middles[:, axis]])
    source = source if bundled else np.repeat(source, observed.counts[source].astype(int))
    room = int(np.prod(tiles_for(len(source))))
    counts = pad(observed.counts[source] if bundled else np.ones(len(source)), room)

    def padded(ends: np.ndarray) -> np.ndarray:
        return (
            ends[source].T.take(np.arange(room), axis=1, mode="clip")
            if len(source)
            else np.zeros((observed.axes, room))
        )

    if observed.upper is None:
        return Places(padded(observed.lower), counts), source
    return Spans(padded(observed.lower), padded(observed.upper), counts), source


def _exposure(observed: Observed, kernel: Smoothing) -> tuple[Any, np.ndarray]:
    """Return the region that was watched, and the widths at which the fit can be trusted."""
    if observed.outline is None:
        return regions.of_boxes(observed.watched, kernel.form), np.array(kernel.supported)
    width, extent = float(kernel.form.width), observed.length.max()
    widths = (width, width)
    if is_learned(kernel.prior):
        floor = getattr(kernel.prior.support, "lower_bound", 0.0)
        widths = (max(float(floor), min(width / 16, extent / 256)), 100 * max(width, extent))
    region = regions.of_polygon(observed.outline, observed.watched.weight[0], kernel.form, widths)
    narrowest = np.exp(region.log_finest) / 4 if isinstance(region, Blurred) else 0.0
    return region, np.array([max(narrowest, kernel.supported[0]), np.inf])


def _check_exposure(at_nodes: np.ndarray, shape: Shape, *, normalised: bool) -> None:
    if not np.isfinite(at_nodes[shape.weights > 0]).all() or np.any(at_nodes < 0):
        raise ValueError("The kernel's integral over the window is negative, infinite or NaN for some atoms.")
    if not at_nodes @ shape.weights > 0:
        raise ValueError(
            "The kernel cannot reach the window from any atom that the base allows. Move or widen the base."
        )
    if normalised and (missed := shape.weights @ (at_nodes <= 1e-30)) > 1e-6:
        raise ValueError(
            f"From {missed:.2%} of the base's atoms the kernel misses the window, so ShrinkageMixture cannot make it a "
            "density there. Keep the base near the window."
        )


@jax.jit
def _integral(region: Any, kernel: Any, atoms: jax.Array) -> jax.Array:
    return region.integral(kernel, atoms)
