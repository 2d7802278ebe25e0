"""The draws of `Additive`, which are the weights of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.poisson import Poisson
from jaxpp.models.effects import Effect, FittedTerms, HasTerms
from jaxpp.models.protocols import Family
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.additive.curves import Changing, Intercept, Offsets, Steps, Waves
from jaxpp.terms.additive.fitted import Fitted
from jaxpp.terms.additive.parts import REACH, Part, WallClock
from jaxpp.terms.linear import Linear

# A saved file names each part's functions, and holds these of their fields. Changing either changes the format.
_SAVED_FUNCTIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "waves": (Waves, ("frequencies", "amplitudes", "centring")),
    "changing": (Changing, ("frequencies", "gains", "centring")),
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
    """Its pure methods are for the mean covariates, and the average of each covariate's levels.

    On a map they take places, and are for the middle of the time window.
    """

    parts: tuple[Part, ...]
    clock: WallClock
    step: Array  # () as in `FittedTerms`
    effects: tuple[Effect, ...] = field(metadata={"static": True})
    stated: tuple[str, ...] = field(metadata={"static": True})  # the effect of each of the user's terms, in their order
    edges: Array | None = None  # for subjects, those of the bins, in each of which the rate is that at its middle
    lattice: Lattice | None = field(default=None, metadata={"static": True})  # of a map, whose cells are like those

    def at(self, draw: Draw, x: Array) -> Array:
        return jnp.exp(self._log_rates(self._averaged(draw), x))

    def watched(self, draw: Draw, x: Array) -> Array:
        """Where there are levels, each place is also watched in one of them, and on a map at a time of its own."""
        average = self._log_rates(self._averaged(draw), x)
        if self.lattice is None and not any(part.levels for part in self.parts):
            return average
        in_turn = [each[np.arange(len(x)) * max(len(each) // len(x), 1) % len(each)] for each in draw.weights]
        return jnp.concatenate([average, self._log_rates(in_turn, x, 5 * np.arange(len(x)) % 16 / 16 + 1 / 32)])

    def likelihood(self, draws: Draw) -> Likelihood:
        return draws.likelihood

    def reach(self) -> np.ndarray:
        is_changing = any(isinstance(part.term, Changing) for part in self.parts)
        return np.array(REACH if self.edges is None and not is_changing else [0.0, 1.0])

    def breaks(self) -> np.ndarray | None:
        return None if self.edges is None else np.asarray(self.edges)

    def fitted_terms(self, data: Data, draws: Draw) -> FittedTerms:
        return Fitted(
            data, self.parts, self.clock, self.effects, self.stated, float(self.step), self.lattice, *draws[:2]
        )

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
            "lattice": self.lattice and tuple(self.lattice),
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
        cells = saved.get("edges"), saved.get("lattice") and Lattice(*saved["lattice"])
        family = cls(parts, WallClock(**saved["clock"]), saved["step"], effects, saved["stated"], *cells)
        return family, Draw(weights, sizes, likelihood)

    def _averaged(self, draw: Draw) -> list[Array]:
        return [part.average(each) for part, each in zip(self.parts, draw.weights, strict=True)]

    def _log_rates(self, weights: Sequence[Array], x: Array, times_on_map: np.ndarray | float = 0.5) -> Array:
        times = x
        if self.edges is not None:
            times = ((self.edges[1:] + self.edges[:-1]) / 2)[jnp.searchsorted(self.edges[1:-1], x, side="right")]
        if self.lattice is not None:
            times, cells = jnp.full(len(x), times_on_map, x.dtype), jnp.array([self.lattice], x.dtype)
            x = jnp.column_stack([(jnp.clip(jnp.floor(x * cells), 0, cells - 1) + 0.5) / cells, times])
        total = jnp.zeros_like(times)
        for part, own in zip(self.parts, weights, strict=True):
            if not isinstance(part.term, Linear) and (part.by is None or part.levels):
                where: Any = x[:, : len(part.reads)] / part.scale if part.is_field else part.at_times(times, self.clock)
                total += jnp.sum(own * jnp.asarray(part.term.functions(where)), axis=-1)
        return total


def _written(part: Part) -> dict[str, object]:
    """A prior is not saved, since no query needs it."""
    kind = next(name for name, (known, _) in _SAVED_FUNCTIONS.items() if type(part.term) is known)
    term = replace(part.term, size=None) if isinstance(part.term, Steps) else part.term
    return {"functions": kind, "of_functions": {name: getattr(term, name) for name in _SAVED_FUNCTIONS[kind][1]}}
