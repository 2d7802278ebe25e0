"""A model's argument `frailty`, and the likelihood that it stands for."""

from typing import Any

import numpy as np

from jaxpp.data.interface import Data
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError
from jaxpp.hyperparameters import positive_or_prior
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.numerics.priors import Hyperparameter, ShiftedLogNormal, is_learned

Frailty = Hyperparameter | bool | None

# The middle 95% of this prior runs from 0.04, where subjects hardly differ, to 5.8, where a few have most events.
_DEFAULT_PRIOR = ShiftedLogNormal(np.log(0.5), 1.25)


def check_frailty(frailty: Any, name: str = "frailty") -> Frailty:
    """Return None, True, a variance or its prior."""
    if isinstance(frailty, bool | np.bool_):
        return True if frailty else None
    if not is_learned(frailty) and np.ndim(frailty) == 0 and frailty == 0:
        return 0.0
    return positive_or_prior(frailty, name)


def likelihood_for(frailty: Frailty, data: Data) -> Likelihood:
    """Refuse a frailty where there are no subjects."""
    if frailty is None:
        return Poisson()
    if not isinstance(data, SubjectData):
        remedy = ", or say whose each event is with Recurrent" if isinstance(data, LineData) else ""
        raise DataError(f"A frailty belongs to a subject, and {data.kind} have none. Leave `frailty` unset{remedy}.")
    return GammaFrailty(_DEFAULT_PRIOR if frailty is True else frailty)
