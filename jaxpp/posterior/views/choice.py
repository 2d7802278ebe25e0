"""Choosing the view that suits a fit and its data."""

import numpy as np

from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.models.closed_form import ClosedForm, ClosedFormSteps, RandomMeasure
from jaxpp.models.effects import HasTerms
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.rates import Rates
from jaxpp.posterior.views.regression import regression_of
from jaxpp.posterior.views.risk_surface import RiskSurface
from jaxpp.posterior.views.sampled import Sampled
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View


def closed_form_view(data: Data, closed_form: ClosedForm, shape: tuple[int, int], seed: np.ndarray) -> View:
    """Wrap a closed form. `shape` and `seed` are for the independent draws that some queries need."""
    if isinstance(closed_form, RandomMeasure):
        return MeasureView(closed_form, shape, seed)
    assert isinstance(closed_form, ClosedFormSteps) and isinstance(data, LineData)
    return ClosedFormCurve(data, closed_form, shape, seed)


def sampled_view(data: Data, draws: Draws) -> Sampled:
    """Wrap draws."""
    if isinstance(data, EventData) and isinstance(draws.family, HasTerms):
        return Rates(data, draws)
    if isinstance(data, LineData):
        return Curve(data, draws)
    return Surface(data, draws) if regression_of(data, draws.family) is None else RiskSurface(data, draws)
