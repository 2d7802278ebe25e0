"""Evaluating the draws of `Additive` at any times and covariates, with NumPy."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.interface import Data
from jaxpp.data.lattice import Lattice
from jaxpp.data.rows import TIME
from jaxpp.data.values import refuse_rows
from jaxpp.models.effects import Effect, FittedTerms
from jaxpp.terms.additive.curves import Changing, Intercept, Offsets
from jaxpp.terms.additive.inputs import AVERAGE, Inputs
from jaxpp.terms.additive.parts import REACH, Part, WallClock
from jaxpp.terms.catalogue import Stated
from jaxpp.terms.linear import Linear


class Fitted(FittedTerms):
    def __init__(
        self,
        data: Data,
        parts: Sequence[Part],
        clock: WallClock,
        effects: tuple[Effect, ...],
        stated: Sequence[str],
        step: float,
        lattice: Lattice | None,
        weights: Sequence[Any],
        sizes: Sequence[Any],
    ) -> None:
        pooled = [each.columns[0] for each in effects if each.kind == "levels" and each.name in stated]
        self._inputs = inputs = Inputs.of(data, pooled)
        self._parts, self._clock, self._stated, self._weights, self._sizes = parts, clock, stated, weights, sizes
        self.effects, self.step, self.levels, self.means = effects, step, inputs.levels, inputs.means
        self.frame, self.lattice, self.coefficient_names = inputs.frame, lattice, inputs.coding.names
        self.varying = list(dict.fromkeys(part.by for part in parts if part.by and part.varies_in_time))
        self._averages: dict[int, np.ndarray] = {}  # of each part's weights over its levels, once they are needed

    def find(self, term: object) -> Effect:
        by_name = {effect.name: effect for effect in self.effects}
        if isinstance(term, Stated):
            found = [by_name[name] for name in (f"{term.label} by {term.by}", term.label) if name in by_name][:1]
        elif isinstance(term, int | np.integer):
            found = [by_name[self._stated[int(term)]]] if -len(self._stated) <= term < len(self._stated) else []
        else:
            found = self._named(term.__name__ if isinstance(term, type) else str(term))
        if len(found) != 1:
            fault = "could mean several effects" if found else "is not an effect of this fit"
            raise ValueError(
                f"{term!r} {fault}. Give one of the model's terms, or a name: {', '.join(map(repr, by_name))}."
            )
        return found[0]

    def log_rates(self, positions: np.ndarray, frame: pd.DataFrame, *, with_swings: bool = True) -> np.ndarray:
        return self._sum(positions, frame, lambda part: with_swings or not part.is_swings)

    def log_risks(self, frame: pd.DataFrame) -> np.ndarray:
        return self._sum(np.zeros(len(frame)), frame, lambda part: not part.varies_in_time)

    def log_changes(self, times: np.ndarray, frame: pd.DataFrame) -> Iterator[np.ndarray | float]:
        for part, weights in zip(self._parts, self._weights, strict=True):
            if isinstance(part.term, Changing):
                places = part.arguments(times, frame.assign(**{TIME: 0.0}), self._inputs, self._clock)[:, :2]
                waves = part.term.in_space.functions(places)
                return (waves @ part.term.weights_at(time, weights).T for time in times)
        return (0.0 for _ in times)

    def log_curves(self, positions: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        return self._sum(positions, frame, lambda part: part.varies_in_time)

    def log_factors(self, effect: Effect, positions: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        """A covariate's linear effect is part of its own curve. A level is measured from the average of the levels."""
        total = np.zeros((len(positions), len(self._weights[0])))
        for number, part in enumerate(self._parts):
            if isinstance(part.term, Linear):
                own = [name for name in ([effect.per] if effect.per else effect.columns) if name in frame]
                self._add(total, number, self._inputs.centred(frame[own], part.reads), frame)
            elif part.effect == effect.name and not isinstance(part.term, Intercept) and _applies(part, frame):
                arguments = part.arguments(positions, frame, self._inputs, self._clock)
                self._add(total, number, positions[:, None] if part.is_cycle else arguments, frame)
                if isinstance(part.term, Offsets):
                    total -= self._of_level(number, AVERAGE, []).T
        return total

    def _named(self, name: str) -> list[Effect]:
        """A covariate's name stands for its Smooth or its Groups, and `"cycle"` or a period for a cycle."""
        plain = [effect for effect in self.effects if effect.per is None]
        for found in (
            [effect for effect in plain if effect.name in (f"smooth({name})", f"groups({name})")],
            [effect for effect in self.effects if effect.name == name],
            [effect for effect in plain if name.lower() in (*effect.name.rstrip(")").split("(", 1), effect.name)],
        ):
            if found:
                break
        return found

    def _sum(self, positions: np.ndarray, frame: pd.DataFrame, is_wanted: Callable[[Part], bool]) -> np.ndarray:
        total = np.zeros((len(positions), len(self._weights[0])))
        for number, part in enumerate(self._parts):
            if is_wanted(part) and _applies(part, frame):
                self._add(total, number, part.arguments(positions, frame, self._inputs, self._clock), frame)
        return total

    def _add(self, total: np.ndarray, number: int, arguments: np.ndarray, frame: pd.DataFrame) -> None:
        """Add one part to the log rates."""
        part = self._parts[number]
        if part.reads and not isinstance(part.term, Linear):
            self._check_reach(part, arguments, frame)
        multiplier = part.multiplier(frame, self._inputs)
        levels, new = self._inputs.numbered_levels(frame, part.by) if part.by and part.levels else (None, [])
        by_level = {0: slice(None)} if levels is None else pd.Series(levels).groupby(levels).indices
        for level, rows in by_level.items():
            places, which = np.unique(arguments[rows].round(12), axis=0, return_inverse=True)
            values = (np.asarray(part.term.functions(places)) @ self._of_level(number, level, new).T)[which]
            total[rows] += values if multiplier is None else values * multiplier[rows, None]

    def _of_level(self, number: int, level: int, new: Sequence[object]) -> np.ndarray:
        """Return (draws, functions) weights. Those of a new level come from the prior, the same for the same label."""
        weights, part = self._weights[number], self._parts[number]
        if level == AVERAGE or not part.levels:
            if number not in self._averages:
                self._averages[number] = part.average(weights.astype(float))
            return self._averages[number]
        if level < part.levels:
            return weights[:, level].astype(float)
        rng = np.random.default_rng([number, zlib.crc32(str(new[level - part.levels]).encode())])
        return part.term.at([self._sizes[number].astype(float)[:, None]]).draw(rng, len(weights), weights.shape[2])

    def _check_reach(self, part: Part, arguments: np.ndarray, frame: pd.DataFrame) -> None:
        lowest, highest = part.origin + np.array(REACH)[:, None] * part.scale
        for axis, name in enumerate(part.reads):
            outside = (arguments[:, axis] < REACH[0]) | (arguments[:, axis] > REACH[1])
            remedy = f"Its curve reaches from {lowest[axis]:.4g} to {highest[axis]:.4g}. Keep within that."
            refuse_rows(outside, name, "lies far beyond its fitted values", remedy, np.asarray(frame.get(name)))


def _applies(part: Part, frame: pd.DataFrame) -> bool:
    """Without a time, a map's change stands at its average, which is 0."""
    return TIME in frame or not isinstance(part.term, Changing)
