"""The draws of `Additive`, which are the weights of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.event_data import EventData
from jaxpp.data.subject_data import SubjectData
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.effects import Effect, FittedTerms, HasTerms
from jaxpp.models.protocols import Family
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.additive.curves import Intercept, Offsets, Steps, Waves
from jaxpp.terms.additive.fitted import Fitted
from jaxpp.terms.additive.parts import REACH, Part, WallClock
from jaxpp.terms.linear import Linear

# A saved file names each part's functions, and holds these of their fields. Changing either changes the format.
_SAVED_FUNCTIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "waves": (Waves, ("frequencies", "amplitudes", "centring")),
    "steps": (Steps, ("size", "bins", "edges", "scales", "centring")),
    "offsets": (Offsets, ()),
    "linear": (Linear, ()),
    "intercept": (Intercept, ()),
}
_SAVED_OF_PART: tuple[str, ...] = ("effect", "label", "reads", "is_cycle", "is_swings", "by", "levels")
_SAVED_OF_PART += ("origin", "scale", "usual", "by_sd", "shares", "edges")


class Draw(NamedTuple):
    weights: tuple[Array, ...]  # (levels or 1, functions) of each part
    sizes: tuple[Array | None, ...]  # () of each part that has levels, from which a new level is drawn
    likelihood: Likelihood  # with the value of its dispersion or frailty


@as_pytree
@dataclass(frozen=True)
class Sums(Family[Draw], HasTerms):
    """Its pure methods are for the mean covariates, and the average of each covariate's levels."""

    parts: tuple[Part, ...]
    clock: WallClock
    step: Array  # () as in `FittedTerms`
    effects: tuple[Effect, ...] = field(metadata={"static": True})
    stated: tuple[str, ...] = field(metadata={"static": True})  # the effect of each of the user's terms, in their order
    edges: Array | None = None  # for subjects, those of the bins, in each of which the rate is that at its middle

    def at(self, draw: Draw, x: Array) -> Array:
        return jnp.exp(self._log_rates(self._averaged(draw), x))

    def watched(self, draw: Draw, x: Array) -> Array:
        """Where there are levels, each place is also watched in one of them."""
        average = self._log_rates(self._averaged(draw), x)
        if not any(part.levels for part in self.parts):
            return average
        in_turn = [each[np.arange(len(x)) * max(len(each) // len(x), 1) % len(each)] for each in draw.weights]
        return jnp.concatenate([average, self._log_rates(in_turn, x)])

    def likelihood(self, draws: Draw) -> Likelihood:
        return draws.likelihood

    def reach(self) -> np.ndarray:
        return np.array(REACH if self.edges is None else [0.0, 1.0])

    def breaks(self) -> np.ndarray | None:
        return None if self.edges is None else np.asarray(self.edges)

    def fitted_terms(self, data: EventData | SubjectData, draws: Draw) -> FittedTerms:
        return Fitted(data, self.parts, self.clock, self.effects, self.stated, float(self.step), *draws[:2])

    def written(self, draws: Draw) -> dict[str, object]:
        """Return what a saved file holds."""
        parts = [
            {name: getattr(part, name) for name in _SAVED_OF_PART} | _written(part) | {"weights": weights, "size": size}
            for part, weights, size in zip(self.parts, draws.weights, draws.sizes, strict=True)
        ]
        return {
            "parts": parts,
            "clock": {"changes": self.clock.changes, "jumps": self.clock.jumps},
            "step": self.step,
            "effects": [effect._asdict() for effect in self.effects],
            "stated": self.stated,
            "edges": self.edges,
            "dispersion": draws.likelihood.frailty if isinstance(draws.likelihood, GammaFrailty) else None,
        }

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> tuple[Self, Draw]:
        """Invert `written`."""
        parts = tuple(
            Part(
                term=_SAVED_FUNCTIONS[each["functions"]][0](**each["of_functions"]),
                **{name: each[name] for name in _SAVED_OF_PART if name in each},
            )
            for each in saved["parts"]
        )
        effects = tuple(Effect(**each) for each in saved["effects"])
        likelihood = Poisson() if saved["dispersion"] is None else GammaFrailty(saved["dispersion"])
        weights, sizes = (tuple(each[name] for each in saved["parts"]) for name in ("weights", "size"))
        family = cls(parts, WallClock(**saved["clock"]), saved["step"], effects, saved["stated"], saved.get("edges"))
        return family, Draw(weights, sizes, likelihood)

    def _averaged(self, draw: Draw) -> list[Array]:
        return [part.average(each) for part, each in zip(self.parts, draw.weights, strict=True)]

    def _log_rates(self, weights: Sequence[Array], x: Array) -> Array:
        total = jnp.zeros_like(x)
        if self.edges is not None:
            x = ((self.edges[1:] + self.edges[:-1]) / 2)[jnp.searchsorted(self.edges[1:-1], x, side="right")]
        for part, own in zip(self.parts, weights, strict=True):
            if not isinstance(part.term, Linear) and (part.by is None or part.levels):
                total += jnp.sum(own * jnp.asarray(part.term.functions(part.at_times(x, self.clock))), axis=-1)
        return total


def _written(part: Part) -> dict[str, object]:
    """A prior is not saved, since no query needs it."""
    kind = next(name for name, (known, _) in _SAVED_FUNCTIONS.items() if type(part.term) is known)
    term = replace(part.term, size=None) if isinstance(part.term, Steps) else part.term
    return {"functions": kind, "of_functions": {name: getattr(term, name) for name in _SAVED_FUNCTIONS[kind][1]}}
