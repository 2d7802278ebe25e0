"""Choosing the checks that suit a fit and its data."""

import numpy as np

from jaxpp.data.count_data import CountData
from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.checks.proportional import check_proportional
from jaxpp.posterior.checks.quadrats import check_cells
from jaxpp.posterior.checks.rescaling import check_line
from jaxpp.posterior.checks.result import Check
from jaxpp.posterior.checks.rows import check_rows
from jaxpp.posterior.views.causes import Causes
from jaxpp.posterior.views.curve import Curve
from jaxpp.posterior.views.measure import MeasureView
from jaxpp.posterior.views.rates import Rates
from jaxpp.posterior.views.surface import Surface
from jaxpp.posterior.views.view import View


def check(view: View, rng: np.random.Generator) -> Check:
    """Proportional hazards are tested only where the model assumes them."""
    if isinstance(view, Causes):
        return Check._of_causes({cause: check(own, rng) for cause, own in view.views.items()})
    if not isinstance(view, Curve):
        assert isinstance(view, MeasureView | Surface)
        return Check(check_cells(view, rng))
    if isinstance(view, Rates) or isinstance(view.data, CountData):
        found = check_rows(view, rng)
        return Check(found.predictive, autocorrelation=found.autocorrelation, surprises=found.surprises)
    data, predictive = view.data, check_line(view.data, view.draws, rng)
    if isinstance(data, SubjectData) and len(data) and view.effects.has_covariates and view.has_ratios:
        return Check(predictive, check_proportional(data, view.draws, rng))
    return Check(predictive)
