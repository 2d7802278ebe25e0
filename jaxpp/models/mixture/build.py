"""Assembling the samplers' problem from data and a prior."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.data.subjects import Subjects
from jaxpp.errors import DataError
from jaxpp.hyperparameters import starting_point
from jaxpp.kernels.form import Form
from jaxpp.models.mixture import sizes
from jaxpp.models.mixture.coefficients import regression_of, units
from jaxpp.models.mixture.exposure import Exposed, exposure_of
from jaxpp.models.mixture.margin import dilution, margins
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.shape import Shape, shape_of, tabulate_scale
from jaxpp.models.mixture.sketch import sketch_of
from jaxpp.models.mixture.smoothing import Smoothing, has_default_width, smoothing, takes_theta
from jaxpp.models.mixture.start import Seeds
from jaxpp.models.mixture.time_scale import TimeScale
from jaxpp.numerics.arrays import cast, pad
from jaxpp.numerics.priors import ShiftedGamma, ShiftedLogNormal, is_learned
from jaxpp.samplers.mixture.allocate import tiles_for
from jaxpp.samplers.mixture.regression import Regression
from jaxpp.samplers.mixture.rows import Places, Rows, Spans
from jaxpp.samplers.mixture.target import Prior, Problem, Starts, Total

# Up to this many events "auto" takes the sampler that truncates nothing. It needs the exposure of an atom for every
# event, so the limit is lower where that is costly.
_MOST_FOR_URN, _MOST_FOR_URN_AT_RISK = 256, 48
_MOST_LABELLED = 6  # events a row, beyond which one multinomial draw costs less than a label for each
_FEWEST_GLIDING = 48  # events, or 16 times as many if the kernel's width is fixed
_START_WIDTHS = (0.6, 0.85, 1.2, 1.7)


class Host(NamedTuple):
    """What turns atoms back into the user's units, the mean covariates, and how the problem may grow."""

    atom_origin: Any
    limits: Any
    covariates: Any
    spare_chosen: Any
    time_scale: TimeScale | None


def build(
    model: Any, observed: Observed, total: Total | None = None, least_mass: float = 0.0, coefficients: Any = None
) -> Problem:
    """`total` is given for the shrinkage prior, whose default mass must then stay above `least_mass`."""
    data, events, proportional = observed.data, observed.events, not takes_theta(model.kernel)
    if not proportional and data._parts and not isinstance(data, Subjects):
        raise DataError("A raster or marks multiply the intensity, so the kernel must take just (x, v).")
    anchor = model._anchor
    like = observed if anchor is None else Observed.of(model._like, "")
    if total is None and _follows_events(model, observed):
        time_scale = like.best_time_scale()
        observed, like = observed.rescaled(time_scale), like.rescaled(time_scale)
    kernel = smoothing(model.kernel, like, earlier_defaults=model._earlier_defaults)
    margin = np.zeros(observed.axes)
    if model.base is None and not model._earlier_defaults:
        margin = margins(like, kernel, rescaled=total is not None)
    shape = shape_of(model.base, observed, kernel, margin, skip_gaps=total is not None)
    exposed = exposure_of(observed, kernel, proportional=proportional)
    regression = regression_of(coefficients, data, exposed, proportional=proportional)
    if anchor is not None and regression is not None:
        regression = dataclasses.replace(regression, prior=anchor.regression.prior)
    form = (
        kernel.form if regression is None or proportional else dataclasses.replace(kernel.form, theta=regression.centre)
    )
    region, mean_exposure = _typical_exposure(exposed, regression, form, shape, normalised=total is not None)
    prior, start_mass, free = _prior(model, observed, kernel, mean_exposure, total, least_mass, dilution(like, margin))
    lookup = tabulate_scale(model.scale, shape, observed, kernel) if _varies(model.scale) else None

    sampler, axis = _sampler(model, observed), int(np.argmax(observed.length))
    rows, source, bundled = _rows(observed, axis, may_bundle=sampler != "urn", proportional=proportional)
    count = model.atoms if sampler != "urn" and model.atoms else None
    wanted = count or sizes.first_slots(sampler, start_mass, events, learned=is_learned(prior.mass), bundled=bundled)
    found = _clusters(Seeds(observed, rows, source, shape.base, lookup), form, start_mass, events, wanted)
    slots = sizes.mask(_enough(sampler, wanted, max(labels.max(initial=0) + 1 for _, labels in found), events, count))
    widths = [starting_point(kernel.prior, kernel.typical * factor, within=0.02)[1] for factor in _START_WIDTHS]
    starts = Starts(
        np.stack([atoms.take(np.arange(len(slots)), axis=1, mode="wrap") for atoms, _ in found]),
        np.stack([pad(labels.astype(np.int32), len(rows.count)) for _, labels in found]),
        np.array([[*free, width] for width in (widths if form.positive else widths[2:3])])[:, np.array(prior.learned)],
    )
    spare = (model.atoms or sizes.spare_for(start_mass * (1 + is_learned(prior.mass)))) if sampler == "urn" else 0
    glides = sampler == "blocked" and events >= _FEWEST_GLIDING * (1 if prior.learned[2] else 16)
    glides = glides if anchor is None else anchor.sketch is not None
    mean = np.concatenate([np.empty(0), *(part.mean for part in data._parts)])
    return Problem(
        rows=rows,
        sketch=sketch_of(observed, form) if glides else None,
        events=events,
        kernel=form,
        exposure=region,
        regression=regression,
        base=shape.base,
        relative_scale=lookup,
        nodes=shape.nodes,
        node_weights=shape.weights,
        prior=prior,
        slots=slots,
        spare=sizes.mask(spare),
        starts=starts,
        widths=np.array([max(exposed.narrowest, kernel.supported[0]), kernel.supported[1]]),
        host=Host(
            kernel.atom_origin, shape.limits, mean, sampler == "urn" and model.atoms is None, observed.time_scale
        ),
        axis=axis,
        sampler=sampler,
        bundled=bundled,
    )


def _follows_events(model: Any, observed: Observed) -> bool:
    """Whether time may be rescaled. It is not if the user has said anything about the prior in their own units."""
    in_own_units = not has_default_width(model.kernel) or model.base is not None or _varies(model.scale)
    return observed.on_line and not (observed.closed or in_own_units or model._earlier_defaults)


def _varies(scale: Any) -> bool:
    return callable(scale) and not is_learned(scale)


def _sampler(model: Any, observed: Observed) -> str:
    if model.sampler != "auto":
        return str(model.sampler)
    few = _MOST_FOR_URN_AT_RISK if isinstance(observed.data, Subjects) or observed.data._parts else _MOST_FOR_URN
    return "urn" if observed.events <= few and model.atoms is None else "blocked"


def _enough(sampler: str, slots: int, clusters: int, events: float, given: int | None) -> int:
    """Make room for the starting clusters, unless the user has `given` the number of atoms."""
    if given is None:
        return slots if clusters <= slots // 2 + 1 else max(clusters, sizes.slots_for(sampler, 2 * clusters, events))
    if clusters > given:
        raise ValueError(
            f"{given:,} atoms cannot reach every event with this kernel: that takes about {clusters:,}. "
            "Raise `atoms` or leave it unset, or widen the kernel."
        )
    return given


def _prior(
    model: Any,
    observed: Observed,
    kernel: Smoothing,
    mean_exposure: float,
    total: Total | None,
    least_mass: float,
    diluted: float,
) -> tuple[Prior, float, list[float]]:
    """Resolve the defaults. Also return a starting mass, and the free coordinates of it and of the scale."""
    axes, events = observed.axes, max(observed.events, 1)
    typical = min(diluted * axes * events ** (axes / (axes + 2)), 200)
    if kernel.form.local and not is_learned(kernel.prior):
        # No more than the copies of the kernel that fill the window.
        with jax.enable_x64(True):
            spread = float(kernel.form.spread(0)) * observed.length[0]
        typical = min(typical, 3 + diluted * (observed.side / (2 * spread)) ** axes)
    mass = ShiftedGamma(typical, least_mass) if model.mass is None else model.mass
    mass = mass if model._anchor is None else model._anchor.prior.mass
    start_mass, free_mass = starting_point(mass, least_mass + typical)
    guess = events / (mean_exposure if total is None else total.replicates)  # of the scale times the prior's shape
    scale, power = 1.0 if _varies(model.scale) else model.scale, 0.0
    if model._anchor is not None:
        scale, power = model._anchor.prior.scale, model._anchor.prior.scale_power
    elif scale is None:
        scale, power = ShiftedLogNormal(np.log(guess), 1.5), -1.0 if total is None else -total.of_mass
    free = [free_mass, starting_point(scale, guess / start_mass ** (1 + power))[1]]
    return Prior(mass, scale, kernel.prior, power, kernel.unit, kernel.power, total), start_mass, free


def _rows(observed: Observed, axis: int, *, may_bundle: bool, proportional: bool) -> tuple[Rows, np.ndarray, bool]:
    """Sort the rows along `axis` and pad them. Large counts are bundled by interval; else each event gets its own row.

    Also return which of the observed rows each one is. A kernel that takes covariates finds them after the coordinates.
    """
    attached = np.empty((len(observed.counts), 0))
    if not proportional and observed.source is not None:
        attached = observed.data._design[observed.source]
    ends = [np.hstack([side, attached]) for side in (observed.lower, observed.upper) if side is not None]
    source = np.lexsort([*np.hstack(ends).T, observed.middles[:, axis]])
    counts = observed.counts[source]
    firsts = np.flatnonzero(np.any(np.diff(np.hstack(ends)[source], axis=0, prepend=np.nan) != 0, axis=1))
    bundled = may_bundle and len(ends) > 1 and counts.sum() > _MOST_LABELLED * len(firsts)
    source = source[firsts] if bundled else np.repeat(source, counts.astype(int))
    room = int(np.prod(tiles_for(len(source))))
    counts = pad(np.add.reduceat(counts, firsts) if bundled else np.ones(len(source)), room)
    padded = [
        side[source.take(np.arange(room), mode="clip")].T if len(source) else np.zeros((side.shape[1], room))
        for side in ends
    ]
    return Places(padded[0], counts) if len(ends) == 1 else Spans(padded[0], padded[1], counts), source, bool(bundled)


def _clusters(seeds: Seeds, form: Form, mass: float, events: float, slots: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return a few starts' atoms and labels: for a smooth kernel, fewer clusters the wider it starts."""
    if form.positive:
        most = min(sizes.expected_clusters(mass, events), slots / 2)
        found = [seeds.nearest(1 + int(most * _START_WIDTHS[0] / factor)) for factor in _START_WIDTHS]
    else:
        found = [seeds.cover(form)]
    return [(np.hstack([atoms, seeds.pool]), labels) for atoms, labels in found]


def _typical_exposure(
    exposed: Exposed, regression: Regression | None, form: Form, shape: Shape, *, normalised: bool
) -> tuple[Any, float]:
    """Return the exposure's region at the host's guess of theta, and its mean over the base."""
    if regression is None and exposed.at_risk is not None:
        regression = Regression(np.empty(0), np.empty((0, 0)), None, exposed.at_risk, *units(exposed.design, 0))
    with jax.enable_x64(True):
        region, values = jax.device_get(_at_nodes(*cast((exposed.region, regression, form, shape.nodes), np.float64)))
    if not np.isfinite(values[shape.weights > 0]).all() or np.any(values < 0):
        raise ValueError("The kernel's integral over the window is negative, infinite or NaN for some atoms.")
    if not values @ shape.weights > 0:
        raise ValueError(
            "The kernel cannot reach the window from any atom that the base allows. Move or widen the base."
        )
    if normalised and (missed := shape.weights @ (values <= 1e-30)) > 1e-6:
        raise ValueError(
            f"From {missed:.2%} of the base's atoms the kernel misses the window, so ShrinkageMixture cannot make it a "
            "density there. Keep the base near the window."
        )
    return region, float(values @ shape.weights)


@jax.jit
def _at_nodes(region: Any, regression: Any, form: Form, nodes: jax.Array) -> tuple[Any, jax.Array]:
    region = regression.at_risk.at(regression.risk(regression.centre)) if region is None else region
    return region, region.integral(form, nodes)
