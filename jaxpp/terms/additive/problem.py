"""The exact posterior of `Additive`, in coordinates in which its approximation is standard normal.

The free coordinates stand for the learned sizes, and then the dispersion. The white ones make the parts' weights,
and then any frailty's variance, which is tied to those.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.likelihoods.cells import Predictor
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.likelihoods.subjects import SubjectsInParts
from jaxpp.likelihoods.table import Table
from jaxpp.mcmc import chees
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.mcmc.skewed import Skewed
from jaxpp.mcmc.target import Point
from jaxpp.models.reports import RunPlan
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.either import namespace
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms import newton
from jaxpp.terms.additive.family import Draw, Sums
from jaxpp.terms.blocks import Block, OfLikelihood, at_free, colouring
from jaxpp.terms.laplace import Approximation
from jaxpp.terms.linear import Linear
from jaxpp.terms.problem import Posed
from jaxpp.terms.term import Term

_FEW_CELLS = 1 << 14
_QUICKER = {True: ", and so are rows of counts over longer intervals.", False: ", and so is a coarser raster."}


class Dilution(NamedTuple):
    """A count with the mean m has the information m / (1 + d m) about its log rate, under the dispersion d.

    Against that at the approximation's own d, the cells together have about 1 / (constant + slope d) times as much.
    """

    constant: Array  # ()
    slope: Array  # ()

    @classmethod
    def of(cls, found: Approximation) -> Self:
        """Match the value and the derivative at the approximation's dispersion."""
        model = found.model
        if not isinstance(model.cells, Table):
            return cls(as_leaf(np.float64(1)), as_leaf(np.float64(0)))
        dispersion = float(getattr(model.likelihood, "frailty", 0.0))
        expected = model.cells.expected_at_nodes(newton.predictor_at(model, found.guess))
        information = expected / (1 + dispersion * expected)
        slope = np.sum(information**2) / max(information.sum(), 1e-300)
        return cls(as_leaf(np.float64(max(1 - slope * dispersion, 1e-6))), as_leaf(slope))

    def data_weight(self, likelihood: Likelihood) -> Array | float:
        """Return that factor. Pure."""
        return 1 / (self.constant + self.slope * likelihood.frailty) if isinstance(likelihood, GammaFrailty) else 1.0


class Value(NamedTuple):
    """What a point stands for."""

    predictor: Predictor
    likelihood: Likelihood  # with the value of its dispersion or frailty


class Reporting(NamedTuple):
    """What is needed only to tell the user of the results."""

    order: Array  # (coefficients,) where each is, among the differences of levels and the linear effects
    too_coarse: Array  # (parts,) whether each needed more waves than it could have


@as_pytree
@dataclass(frozen=True)
class Problem(Posed):
    sums: Sums  # the parts, as the draws need them
    cells: Table | SubjectsInParts  # the data
    blocks: tuple[Block, ...]  # the parts, as the sampler needs them
    likelihood: Likelihood  # with the prior of its dispersion or frailty
    of_frailty: OfLikelihood | None  # for subjects
    skewed: Skewed  # from the free coordinates to the unconstrained hyperparameters
    dilution: Dilution  # of the data's information, by the dispersion
    reporting: Reporting  # for the parameters and the notes
    sampler: str = field(default="chees", metadata={"static": True})  # one of `SAMPLERS`

    limits = chees.BOLD

    @property
    def moments(self) -> Moments:
        identity = jnp.eye(len(self.skewed.centre), dtype=self.skewed.centre.dtype)
        return Moments(0 * self.skewed.centre, identity, identity)

    @property
    def scatter(self) -> Array:
        parts = [each.coordinates for each in (*self.blocks, self.of_frailty) if each is not None]
        return jnp.concatenate([jnp.full(each.size, each.scatter, self.cells.events.dtype) for each in parts])

    @property
    def least_sd(self) -> Array:
        return 1 / jnp.sqrt(25 + self.cells.events.sum())

    def given(self, free: Array) -> Callable[[Array], tuple[Array, Value]]:
        terms, at_dispersion, log_prior = self._at(free)
        data_weight = self.dilution.data_weight(at_dispersion) if self.of_frailty is None else 1.0
        colour = colouring(self.blocks, terms, jnp.zeros(0, bool), data_weight)

        def evaluate(white: Array) -> tuple[Array, Value]:
            if self.of_frailty is None:
                (predictor, _, log_ratio), likelihood = colour(white), at_dispersion
            else:
                of_terms, own = self.of_frailty.split(white)
                predictor, change, log_ratio = colour(of_terms)
                likelihood, of_variance = self.of_frailty.at(self.likelihood, own, change)
                log_ratio += of_variance
            log_ratio += log_prior + self.cells.log_likelihood(predictor, likelihood)
            return log_ratio, Value(predictor, likelihood)

        return evaluate

    def draw(self, point: Point) -> Draw:
        terms, ((_, shared, in_groups), likelihood), weights = self._at(point.free)[0], point.value, []
        for part, block in zip(self.sums.parts, self.blocks, strict=True):
            if block.centre.ndim == 1:
                own, shared = jnp.split(shared, [len(block.centre)])
            else:
                own, in_groups = jnp.split(in_groups, [block.centre.shape[1]], axis=1)
            weights.append(own.reshape(max(part.levels, 1), -1))
        return self.draw_of(weights, terms, likelihood)

    def draw_of(self, weights: Sequence[Any], terms: Sequence[Term], likelihood: Likelihood) -> Draw:
        """Take the terms and the likelihood with values for their hyperparameters."""
        sizes = (term.priors[0] if part.levels else None for part, term in zip(self.sums.parts, terms, strict=True))
        return Draw(tuple(weights), tuple(sizes), likelihood)  # type: ignore[arg-type]

    def family(self) -> Sums:
        return self.sums

    def parameters(self, point: Point) -> dict[str, Array]:
        return self.named(self._at(point.free)[0], self.draw(point))

    def named(self, at_values: Sequence[Term], draw: Draw) -> dict[str, Any]:
        """Return by name what is learned, given the terms with values for their hyperparameters. Pure."""
        found = _renamed(self.likelihood.learned(draw.likelihood), self._parameter)
        coefficients = []
        for part, at_value, weights in zip(self.sums.parts, at_values, draw.weights, strict=True):
            found |= _renamed(part.term.learned(at_value), _size_of(part.label))
            if isinstance(part.term, Linear) and part.term.coefficients.learned:
                coefficients.append(weights[..., 0, :])
            elif part.holds_coefficients:
                coefficients.append(weights[..., 1:, 0] - weights[..., :1, 0])
        if coefficients:
            joined = namespace(*coefficients).concatenate(coefficients, axis=-1)
            found["coefficients"] = joined[..., self.reporting.order]
        return found

    def constants(self) -> Mapping[str, object]:
        found = _renamed(self.likelihood.fixed(), self._parameter)
        for part in self.sums.parts:
            if isinstance(part.term, Linear):
                found |= part.term.fixed()
            elif not part.holds_coefficients:
                found |= _renamed(part.term.fixed(), _size_of(part.label))
        return found

    def run_plan(self) -> RunPlan:
        weights = sum(block.centre.size for block in self.blocks)
        return RunPlan(
            chains=8,
            warmup=80,
            draws=2048,
            fewest_draws=2048,
            most_steps=1 << 17,
            grows_gradually=True,
            few_chains=4,
            lanes=8,
            tunes_together=True,
            needs_wide_calls=True,
            if_slow="Fewer terms with `by` are quicker" + _QUICKER[self.sums.lattice is None],
            is_short=self.cells.events.size <= _FEW_CELLS and self.sums.lattice is None,
            step_bytes=64 * (self.cells.events.size + weights),
            needs_float64=self.cells.needs_float64,
        )

    @property
    def _parameter(self) -> str:
        """The name of the likelihood's."""
        return "dispersion" if self.of_frailty is None else "frailty"

    def _at(self, free: Array) -> tuple[list[Any], Any, Array]:
        """Return the terms and any dispersion's likelihood at their values, and the log prior of those."""
        unconstrained, log_jacobian = self.skewed.at(free)
        surveyed = self.likelihood if self.of_frailty is None else Poisson()
        (*terms, likelihood), log_prior = at_free((*(block.term for block in self.blocks), surveyed), unconstrained)
        return terms, likelihood, log_prior + log_jacobian


def order_of(names: Sequence[str], sums: Sums, names_of: Callable[[str], list[str]]) -> np.ndarray:
    """Return `Reporting.order`, given the names of all the coefficients, and those that each covariate has."""
    columns = [
        each
        for part in sums.parts
        for each in (part.reads if isinstance(part.term, Linear) else [part.label] * part.holds_coefficients)
    ]
    places = {name: place for place, name in enumerate(name for column in columns for name in names_of(column))}
    return np.array([places[name] for name in names], np.int32)


def _size_of(label: str) -> str:
    """A saved file cannot have a slash in a name."""
    return f"size[{label.replace('/', '_')}]"


def _renamed(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Take a mapping of one value or none."""
    return dict(zip([name], values.values(), strict=False))
