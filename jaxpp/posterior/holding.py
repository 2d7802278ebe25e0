"""Choosing the view that suits a fit and its data."""

from typing import Any

import numpy as np

from jaxpp.data.line import Line
from jaxpp.models.base import Model
from jaxpp.models.gamma_process.measure import GammaMeasure
from jaxpp.posterior.curve import Curve
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.exact_curve import ExactCurve
from jaxpp.posterior.measure import MeasureView
from jaxpp.posterior.risk_surface import RiskSurface
from jaxpp.posterior.sampled import Sampled
from jaxpp.posterior.surface import Surface
from jaxpp.posterior.view import View


def exact_view(data: Any, model: Model, law: Any, shape: tuple[int, int], seed: np.ndarray) -> View:
    """Wrap a closed form. `shape` and `seed` are for the independent draws that some queries need."""
    return MeasureView(law, shape, seed) if isinstance(law, GammaMeasure) else ExactCurve(data, model, law, shape, seed)


def sampled_view(data: Any, draws: Draws) -> Sampled:
    """Wrap draws."""
    kind: Any = Curve if isinstance(data, Line) else RiskSurface if data._parts else Surface
    return kind(data, draws)
