"""Two new terms, whole: a wave over time, and a curved effect of the last covariate."""

from dataclasses import dataclass, field

import numpy as np

from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.penalised import Basis


@as_pytree
@dataclass(frozen=True)
class Wave(Basis):
    cycles: int = field(default=1, metadata={"static": True})  # in the window

    def functions(self, time):
        return np.column_stack([np.sin(2 * np.pi * self.cycles * time), np.cos(2 * np.pi * self.cycles * time)])


@as_pytree
@dataclass(frozen=True)
class Square(Basis):
    of_time = False

    def functions(self, covariates):
        return covariates[:, -1:] ** 2
