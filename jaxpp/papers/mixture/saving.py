"""A mixture's draws as the named quantities of a saved file, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.time_scale import TimeScale
from jaxpp.kernels import indicator, smooth
from jaxpp.kernels.form import Form
from jaxpp.papers.mixture.exposure import window_region
from jaxpp.papers.mixture.family import Frame, KernelSum, NormalisedKernelSum
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.measure import Draw, TotalCount

_FORMS: dict[str, type[Form]] = {
    "normal": smooth.Normal,
    "wrapped normal": smooth.WrappedNormal,
    "von Mises": smooth.Circular,
    "window": indicator.Window,
    "arc": indicator.Arc,
    "threshold": indicator.Threshold,
}


def write(family: KernelSum, draws: Draw) -> Mapping[str, object]:
    """The kernel must be a built-in one."""
    kernel, frame, scale = family.kernel, family.frame, family.rescaling()
    saved: dict[str, object] = {
        "kernel": next(name for name, kind in _FORMS.items() if type(kernel) is kind),
        "atom_origin": frame.atom_origin,
        "atom_limits": frame.limits,
        "has_margin": bool(frame.has_margin),
        "mean_covariates": frame.covariates,
        "time_scale": None if scale is None else [scale.start, scale.centre, scale.knee, scale.share],
        "width_range": frame.width_range,
        "atoms": draws.atoms,
        "log_weights": draws.log_weights,
        "log_mean_weights": draws.log_means,
        "width": draws.width,
        "coefficients": draws.theta,
    }
    if isinstance(kernel, indicator.Threshold):
        saved |= {"centre": kernel.centre, "rising": kernel.rising}
    if (count := draws.total_count) is not None:
        saved |= {"log_total_count": count.log_value, "total_shape": count.shape, "total_rate": count.rate}
    return saved


def read(saved: Mapping[str, Any], data: Data) -> tuple[KernelSum, Draw]:
    """Invert `write`."""
    observed = Observed.of(data)
    threshold = [saved[name] for name in ("centre", "rising") if name in saved]
    kernel = _FORMS[saved["kernel"]](np.ravel(saved["width"])[0], 1 / observed.length, *threshold)  # type: ignore[arg-type]
    scale = saved["time_scale"] and TimeScale(*saved["time_scale"])
    frame = Frame(
        saved["atom_origin"],
        saved["atom_limits"],
        saved["has_margin"],
        saved["mean_covariates"],
        scale,
        saved["width_range"],
    )
    draws = Draw(
        saved["atoms"], saved["log_weights"], saved["log_mean_weights"], saved["width"], saved["coefficients"], None
    )
    if "log_total_count" not in saved:
        return KernelSum(kernel, frame), draws
    count = TotalCount(saved["log_total_count"], saved["total_shape"], saved["total_rate"])
    window = window_region(observed.unweighted(), kernel, frame.width_range)
    return NormalisedKernelSum(kernel, frame, window), draws._replace(total_count=count)
