"""The exact posterior of a sum of terms on a line, in coordinates in which its approximation is standard normal.

The free coordinates are the terms' learned hyperparameters. The white ones are those of the terms' `blocks`, and then
those of the likelihood's own parameters.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpp.likelihoods.cells import OnBins
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.mcmc import chees, near_normal, nuts
from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.mcmc.target import Point
from jaxpp.models.level import FEW_EVENTS
from jaxpp.models.protocols import Family
from jaxpp.models.reports import RunPlan
from jaxpp.models.step_functions import FixedBins
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.blocks import Block, OfLikelihood, at_free, colouring
from jaxpp.terms.family import Draw, ProportionalBins
from jaxpp.terms.linear import Linear
from jaxpp.terms.term import Coordinates, Term

SAMPLERS = {"near_normal": near_normal, "chees": chees, "nuts": nuts}
_COSTLY = 2e6  # products a step


class Posed(ABC):
    """A problem of a sum of terms. It is an `mcmc.target.Target`, which also says what its points stand for."""

    sampler: str  # one of `SAMPLERS`
    limits: ClassVar[chees.Limits] = chees.Limits()  # if that is `chees`

    @abstractmethod
    def given(self, free: Array) -> Callable[[Any], tuple[Array, Any]]:
        """See `Target`. Pure."""

    @abstractmethod
    def draw(self, point: Point) -> Any:
        """Return what is stored of a point. Pure."""

    @abstractmethod
    def family(self) -> Family:
        """Return what evaluates the draws. Pure."""

    @abstractmethod
    def parameters(self, point: Point) -> dict[str, Array]:
        """Return by name the values that are learned. Pure."""

    @abstractmethod
    def constants(self) -> Mapping[str, object]:
        """Return by name the values that are fixed."""

    @abstractmethod
    def run_plan(self) -> RunPlan:
        """Say how much to run when the user does not."""


@as_pytree
@dataclass(frozen=True)
class Problem(Posed):
    bins: FixedBins  # on which the terms of time are constant
    cells: OnBins  # the data
    blocks: tuple[Block, ...]  # the terms, with those of time first
    likelihood: Likelihood  # with the priors of its parameters
    of_likelihood: OfLikelihood  # the coordinates of those that are learned
    moments: Moments  # of the approximate posterior of the terms' learned hyperparameters
    guess: Draw  # the approximation's centre
    sampler: str = field(metadata={"static": True})  # one of `SAMPLERS`
    watched: Watched | None = None  # the exposure, if the problem can take new events

    @property
    def scatter(self) -> Array:
        return jnp.concatenate([jnp.full(each.size, each.scatter, self.moments.mean.dtype) for each in self._parts])

    @property
    def least_sd(self) -> Array:
        return 1 / jnp.sqrt(25 + self.cells.events.sum())

    def given(self, free: Array) -> Callable[[Array], tuple[Array, Draw]]:
        terms, log_prior = at_free(self.terms, free)
        colour = colouring(self.blocks, terms, observed := self.bins.observed)

        def evaluate(white: Array) -> tuple[Array, Draw]:
            of_terms, own = self.of_likelihood.split(white)
            total, change, log_ratio = colour(of_terms)
            likelihood, of_parameters = self.of_likelihood.at(self.likelihood, own, change)
            predictor = total._replace(log_levels=jnp.where(observed, total.log_levels, 0))
            log_ratio += log_prior + of_parameters
            draw = Draw(total.log_levels, total.coefficients, likelihood)
            return log_ratio + self.cells.log_likelihood(predictor, likelihood), draw

        return evaluate

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(block.term for block in self.blocks)

    def draw(self, point: Point) -> Draw:
        return point.value

    def family(self) -> ProportionalBins:
        curved = (term for term in self.terms if not term.of_time and not isinstance(term, Linear))
        return ProportionalBins(self.bins, tuple(curved))

    def parameters(self, point: Point) -> dict[str, Array]:
        return self.named(at_free(self.terms, point.free)[0], point.value)

    def named(self, at_values: Sequence[Term], draw: Draw) -> dict[str, Any]:
        """Return by name what is learned, given the terms with values for their hyperparameters. Pure."""
        found, first = [], 0
        for block, own in zip(self.blocks, at_values, strict=True):
            last = first + (0 if block.term.of_time else len(block.centre))
            found.append(block.term.learned(own) | block.term.reported(draw.coefficients[..., first:last]))
            first = last
        return self._by_name([*found, self.likelihood.learned(draw.likelihood)])

    def constants(self) -> Mapping[str, object]:
        fixed = self._by_name([part.fixed() for part in (*self.terms, self.likelihood)])
        return {"bins": int(self.bins.bins), **fixed}

    def run_plan(self) -> RunPlan:
        """Costly steps get fewer chains, which saves on warm-up."""
        sides = [each.factorised for each in self._parts]
        is_costly = self.cells.products + 4 * sum(side**3 for side in sides) > _COSTLY
        events = self.cells.events.sum()
        plan = RunPlan(
            chains=16 if is_costly else 32,
            warmup=SAMPLERS[self.sampler].WARMUP,
            draws=2048 if is_costly else 8192,
            most_steps=1 << 19,
            if_slow="Fewer `bins` are quicker.",
            is_short=not is_costly,
            few_chains=4,
            lanes=16 if is_costly else 32,
            step_bytes=96 * (sum(side**2 for side in sides) + self.cells.design.shape[1]),
            needs_float64=self.cells.needs_float64 or any(events > each.most_events for each in self._parts),
        )
        if self.sampler == "nuts":
            return plan._replace(chains=8, draws=4096, lanes=4)
        if self.sampler == "chees":
            return plan._replace(chains=8, draws=2048, lanes=8, tunes_together=True, grows_gradually=True)
        if events < FEW_EVENTS and not is_costly:  # Beside a frailty, the level's vague prior leaves a long tail.
            return plan._replace(most_steps=1 << 22)
        return plan

    @property
    def _parts(self) -> list[Coordinates]:
        return [*(block.coordinates for block in self.blocks), self.of_likelihood.coordinates]

    def _by_name(self, found: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """A name that several parts have gets the part's number in the sum, as in `size_2`."""
        uses = Counter(name for part in (*self.terms, self.likelihood) for name in part.hyperparameters)
        return {
            name if uses[name] < 2 else f"{name}_{number}": value
            for number, own in enumerate(found, 1)
            for name, value in own.items()
        }
