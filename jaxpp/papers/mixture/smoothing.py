"""From the kernel that a user names to its form on the unit box, with the prior of its width."""

from dataclasses import fields
from typing import NamedTuple

import jax
import numpy as np

from jaxpp import kernels
from jaxpp.data.functions import required_arguments
from jaxpp.data.subject_data import SubjectData
from jaxpp.hyperparameters import starting_point
from jaxpp.kernels import catalogue, indicator, smooth
from jaxpp.kernels.custom import Custom, UserKernel
from jaxpp.kernels.form import Form
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, is_learned
from jaxpp.numerics.static import Static
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.pilot import Pilot

_BUILT_IN = (catalogue.Windowed, catalogue.Centred, catalogue.Increasing, catalogue.Decreasing)
Kernel = catalogue.Windowed | catalogue.Centred | catalogue.Increasing | catalogue.Decreasing | UserKernel
_FINEST_HAZARD = 0.01  # of the follow-up. The cost of the exposure grows as the narrowest kernel shrinks.
# Where the data show no detail, the prior of the spread must allow a kernel so wide that the intensity is flat.
_MEDIAN_SPREAD, _LOG_SD = 0.3, 1.3
_LOG_SD_FOR_SUBJECTS = 0.6  # around a rule of thumb. Wider kernels let survival curves stray from Kaplan and Meier's.


class Smoothing(NamedTuple):
    """A kernel fitted to the data's frame. Its width is `unit` x `prior`^`power`."""

    form: Form  # at a typical width
    atom_origin: np.ndarray  # an atom in the user's numbers is this plus the length times its position
    prior: Hyperparameter = 1.0
    unit: float = 1.0
    power: float = 1.0
    typical: float = 1.0  # a value of `prior`
    supported: tuple[float, float] = (0.0, np.inf)  # widths outside have collapsed onto ties

    def spread(self, observed: Observed) -> float:
        """Return the typical spread of a local kernel, as a share of the window's longest side."""
        with jax.enable_x64(True):
            return float(self.form.spread(int(np.argmax(observed.length))))


def check_kernel(kernel: object) -> None:
    """Accept None, a built-in kernel, or an object with `value` and `integral`."""
    if isinstance(kernel, type):
        raise TypeError(f"kernel must be an instance: write {kernel.__name__}(), not {kernel.__name__}.")
    if kernel is None or isinstance(kernel, _BUILT_IN):
        return
    if missing := [name for name in ("value", "integral") if not callable(getattr(kernel, name, None))]:
        raise TypeError(f"{kernel!r} is not a kernel: it lacks {' and '.join(missing)}. Try jaxpp.kernels.Gaussian().")


def is_built_in(kernel: Kernel) -> bool:
    """Whether a kernel is exactly one of `jaxpp.kernels`, and so can be saved by its name."""
    return type(kernel) in [getattr(kernels, name) for name in kernels.__all__]


def takes_theta(kernel: Kernel | None) -> bool:
    """Whether a kernel is a user's with `value(x, v, z, theta)`."""
    return kernel is not None and not isinstance(kernel, _BUILT_IN) and required_arguments(kernel.value) > 2


def has_default_width(kernel: Kernel | None) -> bool:
    """Whether a kernel has a width, and the user left it to the default prior."""
    return kernel is None or (
        isinstance(kernel, catalogue.Windowed) and getattr(kernel, fields(kernel)[0].name) is None
    )


def likely_spread(kernel: Kernel | None, observed: Observed, fitted: Smoothing, pilot: Pilot) -> float | None:
    """Guess low at the posterior spread, as a share of the longest side. Under a user's prior there is no telling."""
    if has_default_width(kernel):
        return pilot.bandwidth() * observed.side / observed.length.max()
    return None if is_learned(fitted.prior) or not fitted.form.local else fitted.spread(observed)


def smoothing(kernel: Kernel | None, observed: Observed, pilot: Pilot) -> Smoothing:
    """Resolve the defaults: a normal kernel, or with a period the von Mises."""
    if kernel is None:
        kernel = catalogue.VonMises() if observed.closed else catalogue.Gaussian()
    stretch, one = as_leaf(1 / observed.length), as_leaf(np.float64(1))
    if isinstance(kernel, catalogue.Windowed):
        return _windowed(kernel, observed, pilot)
    if not isinstance(kernel, _BUILT_IN):
        form = Custom(one, stretch, as_leaf(observed.origin), Static(kernel), observed.on_line)
        return Smoothing(form, observed.origin)
    rising, zero = np.bool_(isinstance(kernel, catalogue.Increasing | catalogue.Bathtub)), np.zeros(observed.axes)
    if isinstance(kernel, catalogue.Centred):
        centre = observed.position(kernel.centre, "centre")
        return Smoothing(indicator.Threshold(one, stretch, as_leaf(centre), as_leaf(rising)), zero)
    return Smoothing(indicator.Threshold(one, stretch, as_leaf(zero), as_leaf(rising)), observed.origin)


def _windowed(kernel: catalogue.Windowed, observed: Observed, pilot: Pilot) -> Smoothing:
    """Each kind's width is `unit` times a power of its spread, and the default prior is on the spread."""
    kind: type[Form]
    if isinstance(kernel, catalogue.VonMises):
        if not observed.closed:
            raise ValueError("The VonMises kernel needs Events with a period. Give one, or use kernels.Gaussian().")
        kind, unit, power = smooth.Circular, (observed.length[0] / (2 * np.pi)) ** 2, -2.0
    elif isinstance(kernel, catalogue.Rectangular):
        kind, unit, power = indicator.Arc if observed.closed else indicator.Window, 3**0.5, 1.0
    else:
        kind, unit, power = smooth.WrappedNormal if observed.closed else smooth.Normal, 1.0, 1.0
    spread, prior, supported = observed.typical_spread, getattr(kernel, kind.width_name), (0.0, np.inf)
    if prior is None:
        floor = max(observed.resolution, _FINEST_HAZARD * observed.side * isinstance(observed.data, SubjectData))
        if isinstance(observed.data, SubjectData):
            median, log_sd = spread, _LOG_SD_FOR_SUBJECTS
        elif observed.closed or pilot.shows_detail():
            median, log_sd = spread, 1.0
        else:
            median, log_sd = _MEDIAN_SPREAD * observed.side, _LOG_SD
        prior, typical = ShiftedLogNormal(np.log(median), log_sd, floor), floor + spread
    else:
        if is_learned(prior) and observed.upper is None and observed.resolution:
            limit = unit * (observed.resolution / 4) ** power
            supported = (limit, np.inf) if power > 0 else (0.0, limit)
        typical, unit, power = starting_point(prior, unit * spread**power).value, 1.0, 1.0
    form = kind(as_leaf(np.float64(unit * typical**power)), as_leaf(1 / observed.length))
    return Smoothing(form, observed.origin, prior, unit, power, typical, supported)
