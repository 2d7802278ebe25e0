"""Proportional intensities: covariates z multiply a unit's intensity by exp(theta (z - their mean)).

A unit is a subject's spell, or a cell of a raster. The log likelihood is theta times the events' summed covariates,
plus that of data without covariates in which each unit's exposure is multiplied by its relative risk.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.interface import Data
from jaxpp.data.point_data import PointData
from jaxpp.likelihoods.partial import risk_sets_of
from jaxpp.numerics.arrays import as_leaf, capacity_for, dot, padded_leaf


class Population(NamedTuple):
    """The distinct marks of those at risk on a map. Their mean relative risk multiplies every unit's."""

    design: Array  # (coefficients, members) centred covariates
    shares: Array  # (members,) of the population; 0 for padding


class RelativeRisks(NamedTuple):
    """The covariates of the units and of the events."""

    design: Array  # (coefficients, units) centred covariates
    present: Array  # (units,) 1 for a unit, and 0 for padding
    at_events: Array  # (coefficients,) the sum of the events' centred covariates
    population: Population | None = None  # for points with marks

    @classmethod
    def of(cls, data: Data, design: np.ndarray) -> "RelativeRisks":
        """Pad the centred (units, coefficients) `design`, on the host. It lacks the columns of any marks."""
        sets = risk_sets_of(data) if data.covariate_sets else []
        at_events = np.concatenate([np.empty(0), *(each.observed for each in sets)])
        room, coefficients = capacity_for(len(design)), len(at_events)
        units = np.pad(design.T, ((0, coefficients - design.shape[1]), (0, room - len(design))))
        risks = cls(as_leaf(units), padded_leaf(np.ones(len(design)), room), as_leaf(at_events))
        if not isinstance(data, PointData) or data.population is None:
            return risks
        members, counts = np.unique(data.population.centred, axis=0, return_counts=True)
        members, room = np.pad(members.T, ((coefficients - members.shape[1], 0), (0, 0))), capacity_for(len(counts))
        population = Population(padded_leaf(members, room), padded_leaf(counts / counts.sum(), room))
        return risks._replace(population=population)

    def on_host(self, theta: np.ndarray) -> np.ndarray:
        """`at`, in float64 and with nothing to compile."""
        risks = np.asarray(self.present) * np.exp(theta @ np.asarray(self.design))
        if self.population is None:
            return risks
        return risks * (np.exp(theta @ np.asarray(self.population.design)) @ np.asarray(self.population.shares))

    def at(self, theta: Array) -> Array:
        """Return each unit's relative risk."""
        risks = self.present * jnp.exp(dot(theta, self.design))
        if self.population is None:
            return risks
        of_members = jnp.exp(dot(theta, self.population.design))
        return risks * dot(self.population.shares, of_members)
