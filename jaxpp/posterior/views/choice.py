"""Choosing the view that suits a fit and its data."""

import numpy as np

from jaxpp.data.event_data import EventData
from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.outcome_data import CompetingData
from jaxpp.data.subject_data import SubjectData
from jaxpp.models.closed_form import ClosedForm, ClosedFormSteps, RandomMeasure
from jaxpp.models.effects import HasTerms
from jaxpp.models.protocols import Sample
from jaxpp.posterior.views.causes import Causes
from jaxpp.posterior.views.closed_form_curve import ClosedFormCurve
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.draws import Draws
from jaxpp.posterior.views.map_of_terms import MapOfTerms
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.of_terms import SubjectsOfTerms
from jaxpp.posterior.views.rates import Rates
from jaxpp.posterior.views.risk_surface import RiskSurface
from jaxpp.posterior.views.risks import regression_of
from jaxpp.posterior.views.sampled import Sampled
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View
from jaxpp.storage.fits import Held, Seeded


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
    if isinstance(data, SubjectData) and isinstance(draws.family, HasTerms):
        return SubjectsOfTerms(data, draws)
    if isinstance(data, LineData):
        return Curve(data, draws)
    if isinstance(draws.family, HasTerms):
        return MapOfTerms(data, draws)
    return Surface(data, draws) if regression_of(data, draws.family) is None else RiskSurface(data, draws)


def saved_view(data: Data, held: Held, shape: tuple[int, int]) -> View:
    """Wrap what a saved file held."""
    if isinstance(held, Sample):
        return sampled_view(data, Draws(held.family, shape, held))
    if isinstance(held, Seeded):
        return closed_form_view(data, held.closed_form, shape, held.seed)
    assert isinstance(data, CompetingData)
    views = (saved_view(data.of_cause(cause), *each) for cause, each in zip(data.causes, held, strict=True))
    return Causes(data, dict(zip(data.causes, views, strict=True)))
