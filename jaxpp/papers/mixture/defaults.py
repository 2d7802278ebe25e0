"""What a user should know about a mixture's default prior once it has been fitted."""

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.time_scale import TimeScale
from jaxpp.hyperparameters import sits_at_floor
from jaxpp.kernels.indicator import Threshold
from jaxpp.models.protocols import Parameters
from jaxpp.models.reports import Defaults
from jaxpp.notes import Kind, Note
from jaxpp.papers.mixture.arguments import Arguments
from jaxpp.papers.mixture.samplers.target import Target
from jaxpp.papers.mixture.smoothing import has_default_width


def report(
    arguments: Arguments, data: Data, target: Target, scale: TimeScale | None, parameters: Parameters
) -> Defaults:
    """Explain a rescaled time, and say what to try if the prior does not suit the data."""
    name, prior = target.kernel.width_name, target.prior
    notes = [Note(_on_rescaling(scale, data, name))] if scale is not None and isinstance(data, LineData) else []
    own_prior = arguments.base is not None or arguments.mass is not None
    if isinstance(target.kernel, Threshold):
        remedy = "This kernel forces a shape that the data may not have. Try the default kernel, which leaves it free."
        return Defaults(remedy=None if own_prior else remedy)
    if not has_default_width(arguments.kernel):
        return Defaults()
    remedy = "Give the kernel a narrower width, or a prior that favours one"
    remedy += ", or without covariates try GammaChain." if isinstance(data, LineData) and data.counts is None else "."
    if sits_at_floor(prior.width, (parameters[name] / prior.width_unit) ** (1 / prior.width_power), within=0.25):
        at_bound = (
            f"The kernel's {name} sits at the bound of its default prior, which keeps it from "
            f"closing in on single times or places. Finer detail in the data has been smoothed over. {remedy}"
        )
        notes.append(Note(at_bound, Kind.MISFIT))
    return Defaults(tuple(notes), None if own_prior else remedy)


def _on_rescaling(scale: TimeScale, data: LineData, width_name: str) -> str:
    line = data.timeline
    places = np.array([max(scale.centre, scale.start), 1.0 if scale.centre < 0.5 else scale.start])
    (near, far), (narrow, wide) = (line.spell(place) for place in places), 1 / scale.slope(places)
    meaning = (
        f"1 on that scale stands for {narrow:.3g} at {near}, and for {wide:.3g} at {far}"
        if scale.share
        else f"1 on that scale stands for {narrow:.3g}"
    )
    return f"Time was rescaled to follow the events, and `{width_name}` is on the rescaled axis: {meaning}."
