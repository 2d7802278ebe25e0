"""From the parts and the rows to the sampler's problem, on the host.

The approximation is first made with few waves. Each part that lacks some is then made finer, and it is made again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.data.rows import Rows
from jaxpp.data.timeline import Timeline
from jaxpp.likelihoods.design import Design
from jaxpp.likelihoods.likelihood import Likelihood
from jaxpp.likelihoods.table import Table
from jaxpp.machine import require_memory
from jaxpp.numerics.arrays import pad
from jaxpp.terms import newton
from jaxpp.terms.additive.curves import Intercept, Offsets, Waves
from jaxpp.terms.additive.grid import Grid
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.additive.parts import Part, WallClock
from jaxpp.terms.additive.recipes import Recipe
from jaxpp.terms.additive.resolution import needed_waves
from jaxpp.terms.laplace import Approximation, approximate
from jaxpp.terms.linear import Linear
from jaxpp.terms.newton import Sum

_MOST_REFINEMENTS = 3
_MOST_WEIGHTS_A_PART = 1 << 14  # over all its levels, beyond which a part is not made finer
_COPIES = 12  # of the information, that the approximation and the sampler hold between them


class Pilot(NamedTuple):
    """An approximation at some resolution."""

    parts: list[Part]
    waves: dict[str, int]  # of each part that could have more, by its label
    found: Approximation
    too_coarse: tuple[str, ...] = ()  # the labels of parts that need more waves than they may have


class Tabulated:
    """The rows on their grid, with the designs of all parts at their finest."""

    def __init__(
        self, recipes: Sequence[Recipe], rows: Rows, line: Timeline, inputs: Inputs, likelihood: Likelihood
    ) -> None:
        self._grouping = _largest_covariate(recipes)
        # A part's coordinates take the sizes of later parts as fixed, so the least certain sizes should come first.
        # Swings can imitate a slow curve, which comes before them. Both can imitate a cycle.
        self._recipes = sorted(recipes, key=lambda each: (self._is_in_groups(each.part), not each.part.is_cycle))
        self._likelihood, self._grid, self.clock = likelihood, Grid.of(rows), WallClock.of(line)
        self._counts, self._exposure = self._grid.filled(rows.count), self._grid.filled(rows.exposure / line.length)
        positions = line.position(rows.middle)
        self._finest = [self._designs_of(each.part, positions, rows, inputs) for each in self._recipes]

    def at_resolution(self, waves: Mapping[str, int], earlier: Pilot | None = None) -> Pilot:
        """Make the approximation with so many waves in each part, starting from an `earlier` one."""
        parts, shapes = [], []
        placed: dict[bool, list[Design]] = {False: [], True: []}
        for (part, *_), designs in zip(self._recipes, self._finest, strict=True):
            if isinstance(part.term, Waves) and part.label in waves:
                part = replace(part, term=part.term.first(waves[part.label]))
                designs = [replace(each, functions=each.functions[: 2 * waves[part.label]]) for each in designs]
            in_groups, count = self._is_in_groups(part), sum(len(each.functions) for each in designs)
            for design in designs:
                start = placed[in_groups][-1].spans[0][1] if placed[in_groups] else 0
                stop = start + len(design.functions) * (1 if in_groups else design.levels)
                placed[in_groups].append(replace(design, spans=((start, stop),)))
            parts.append(part)
            shapes.append((max(part.levels, 1), count))
        self._require_room(parts, shapes)
        table = Table.of(placed[False], placed[True], self._counts, self._exposure, self._likelihood)
        weights = self._start(parts, shapes, earlier)
        if earlier is not None and isinstance(coarser := earlier.found.model.cells, Table):
            table = table.with_variance(np.asarray(coarser.variance))
        terms = tuple(part.term for part in parts)
        model = Sum(terms, (None,) * len(terms), table, self._likelihood, (), np.empty(0, bool))
        found = approximate(model, weights, None if earlier is None else earlier.found.moments)
        return Pilot(parts, dict(waves), found)

    def following_the_data(self) -> Pilot:
        """Make each part as fine as the data need, within its limit."""
        pilot = self.at_resolution({each.part.label: each.fewest for each in self._recipes if each.fewest})
        for refinements_left in reversed(range(_MOST_REFINEMENTS + 1)):
            model, guess = pilot.found[:2]
            assert isinstance(model.cells, Table)
            cells = model.cells.derivatives(newton.predictor_at(model, guess), model.likelihood)
            waves, too_coarse = {}, []
            for (part, fewest, most), designs in zip(self._recipes, self._finest, strict=True):
                if fewest and isinstance(part.term, Waves):
                    now, affordable = pilot.waves[part.label], _MOST_WEIGHTS_A_PART // (2 * max(part.levels, 1))
                    finding = needed_waves(designs[0], np.asarray(part.term.amplitudes), now, cells)
                    waves[part.label] = max(now, min(finding.waves, most, affordable)) if refinements_left else now
                    too_coarse += [part.label] * finding.is_clear
            if waves == pilot.waves:
                break
            pilot = self.at_resolution(waves, pilot)
        return pilot._replace(too_coarse=tuple(too_coarse))

    def _is_in_groups(self, part: Part) -> bool:
        return part.levels > 0 and part.by == self._grouping

    def _designs_of(self, part: Part, positions: np.ndarray, rows: Rows, inputs: Inputs) -> list[Design]:
        arguments = part.arguments(positions, rows.frame, inputs, self.clock)
        if isinstance(part.term, Linear):
            return [self._grid.linear(column) for column in arguments.T]
        level = inputs.numbered_levels(rows.frame, part.by)[0] if part.by and part.levels else None
        arguments = 0 * arguments if isinstance(part.term, Offsets | Intercept) else arguments
        design = self._grid.design(part.term, arguments, level, max(part.levels, 1))
        return [self._grid.multiplied(design, part.multiplier(rows.frame, inputs))]

    def _start(
        self, parts: Sequence[Part], shapes: Sequence[tuple[int, int]], earlier: Pilot | None
    ) -> list[np.ndarray]:
        average, found = np.log(max(self._counts.sum(), 1) / self._exposure.sum()), []
        for number, (part, (levels, count)) in enumerate(zip(parts, shapes, strict=True)):
            if earlier is None:
                weights = part.term.start(levels * count, average * isinstance(part.term, Intercept))
            else:
                weights = pad(earlier.found.guess.weights[number].reshape(levels, -1), count)
            found.append(weights.reshape((levels, count) if self._is_in_groups(part) else -1))
        return found

    def _require_room(self, parts: Sequence[Part], shapes: Sequence[tuple[int, int]]) -> None:
        own = [shape for part, shape in zip(parts, shapes, strict=True) if self._is_in_groups(part)]
        total, a_group = sum(levels * count for levels, count in shapes), sum(count for _, count in own)
        in_groups = sum(levels * count for levels, count in own)
        entries = (total - in_groups) ** 2 + in_groups * (total - in_groups + a_group)
        largest = max(zip(parts, shapes, strict=True), key=lambda pair: pair[1][0] * pair[1][1])[0]
        remedy = f"Leave out the term {largest.label}, or merge the {largest.levels:,} levels of '{largest.by}'."
        require_memory(8 * _COPIES * entries, f"These terms have {total:,} weights, which", remedy)


def _largest_covariate(recipes: Sequence[Recipe]) -> str | None:
    """Name the covariate whose levels have the most weights. Those of any other are fitted as shared ones."""
    weights: dict[str | None, int] = {}
    for part, fewest, _ in recipes:
        if part.levels:
            a_level = 1 if isinstance(part.term, Offsets) else 2 * max(fewest, 8)
            weights[part.by] = weights.get(part.by, 0) + part.levels * a_level
    return max(weights, key=weights.__getitem__, default=None)
