"""What a user should know about a mixture's default prior once it has been fitted."""

from typing import Any

import numpy as np

from jaxpp.data.line import Line
from jaxpp.hyperparameters import sits_at_floor
from jaxpp.kernels.indicator import Threshold
from jaxpp.models.base import Defaults
from jaxpp.models.mixture.smoothing import has_default_width
from jaxpp.samplers.mixture.measure import Draw
from jaxpp.samplers.mixture.target import Problem


def report(model: Any, data: Any, problem: Problem, draws: Draw) -> Defaults:
    """Explain a rescaled time, and say what to try if the prior does not suit the data."""
    scale = model._time_scale(problem)
    notes = () if scale is None else (_on_rescaling(scale, data, problem.kernel.width_name),)
    own_prior = model.base is not None or model.mass is not None
    if isinstance(problem.kernel, Threshold):
        remedy = "This kernel forces a shape that the data may not have. Try the default kernel, which leaves it free."
        return Defaults(remedy=None if own_prior else remedy)
    if not has_default_width(model.kernel):
        return Defaults()
    remedy = "Give the kernel a narrower width, or a prior that favours one"
    remedy += ", or without covariates try GammaChain." if isinstance(data, Line) and data._counts is None else "."
    at_bound = None
    if sits_at_floor(problem.prior.width, np.asarray(draws.free)[..., -1], within=0.25):
        at_bound = (
            f"The kernel's {problem.kernel.width_name} sits at the bound of its default prior, which keeps it from "
            f"closing in on single times or places. Finer detail in the data has been smoothed over. {remedy}"
        )
    return Defaults(notes, None if own_prior else remedy, at_bound)


def _on_rescaling(scale: Any, data: Line, width_name: str) -> str:
    line = data._timeline
    places = np.array([max(scale.centre, scale.start), 1.0 if scale.centre < 0.5 else scale.start])
    (near, far), (narrow, wide) = (line.spell(place) for place in places), 1 / scale.slope(places)
    meaning = (
        f"1 on that scale stands for {narrow:.3g} at {near}, and for {wide:.3g} at {far}"
        if scale.share
        else f"1 on that scale stands for {narrow:.3g}"
    )
    return f"Time was rescaled to follow the events, and `{width_name}` is on the rescaled axis: {meaning}."
