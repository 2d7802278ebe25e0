"""From the parts and the data to the sampler's problem, on the host.

The approximation is first made with few waves. Each part that lacks some is then made finer, and it is made again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.machine import require_memory
from jaxpp.numerics.arrays import pad
from jaxpp.terms import newton
from jaxpp.terms.additive.curves import Intercept, Offsets, Waves
from jaxpp.terms.additive.layouts import Layout, Placed
from jaxpp.terms.additive.parts import Part
from jaxpp.terms.additive.resolution import needed_waves
from jaxpp.terms.additive.setting import Recipe
from jaxpp.terms.laplace import Approximation, approximate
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
    """The designs of all parts at their finest."""

    def __init__(self, recipes: Sequence[Recipe], layout: Layout) -> None:
        self._layout, self._grouping = layout, _largest_covariate(recipes) if layout.has_groups else None
        # A part's coordinates take the sizes of later parts as fixed, so the least certain sizes should come first.
        # Swings can imitate a slow curve, which comes before them. Both can imitate a cycle. A shared field can
        # imitate the departure of a large group.
        self._recipes = sorted(recipes, key=lambda each: self._rank(each.part))
        self._finest = [layout.designs_of(each.part) for each in self._recipes]

    def at_resolution(self, waves: Mapping[str, int], earlier: Pilot | None = None) -> Pilot:
        """Make the approximation with so many waves in each part, starting from an `earlier` one."""
        parts, shapes, placed, taken = [], [], [], {False: 0, True: 0}
        for (part, *_), designs in zip(self._recipes, self._finest, strict=True):
            if isinstance(part.term, Waves) and part.label in waves:
                part = replace(part, term=part.term.first(waves[part.label]))
                designs = [replace(each, functions=each.functions[: 2 * waves[part.label]]) for each in designs]
            in_groups, count = self._is_in_groups(part), sum(len(each.functions) for each in designs)
            for design in designs:
                start = taken[in_groups]
                taken[in_groups] += len(design.functions) * (1 if in_groups else design.levels)
                placed.append(Placed(part, replace(design, spans=((start, taken[in_groups]),)), in_groups))
            parts.append(part)
            shapes.append((max(part.levels, 1), count))
        self._require_room(parts, shapes)
        cells = self._layout.cells(placed, None if earlier is None else earlier.found.model.cells)
        model = Sum.of_weights(tuple(part.term for part in parts), cells, self._layout.likelihood)
        weights = self._start(parts, shapes, earlier)
        found = approximate(model, weights, None if earlier is None else earlier.found.moments)
        return Pilot(parts, dict(waves), found)

    def following_the_data(self) -> Pilot:
        """Make each part as fine as the data need, within its limit."""
        pilot = self.at_resolution({each.part.label: each.fewest for each in self._recipes if each.fewest})
        for refinements_left in reversed(range(_MOST_REFINEMENTS + 1)):
            model, guess = pilot.found[:2]
            likelihood = model.likelihood_at(guess.free)
            derivatives = self._layout.derivatives(model.cells, newton.predictor_at(model, guess), likelihood)
            waves, too_coarse = {}, []
            for (part, fewest, most), designs in zip(self._recipes, self._finest, strict=True):
                if fewest and isinstance(part.term, Waves):
                    now, affordable = pilot.waves[part.label], _MOST_WEIGHTS_A_PART // (2 * max(part.levels, 1))
                    cells = derivatives[part.varies_in_time]
                    finding = needed_waves(designs[0], np.asarray(part.term.amplitudes), now, cells)
                    waves[part.label] = max(now, min(finding.waves, most, affordable)) if refinements_left else now
                    too_coarse += [part.label] * finding.is_clear
            if waves == pilot.waves:
                break
            pilot = self.at_resolution(waves, pilot)
        return pilot._replace(too_coarse=tuple(too_coarse))

    def _rank(self, part: Part) -> tuple[bool, ...]:
        return self._is_in_groups(part), not part.is_cycle, not (part.is_field and part.levels)

    def _is_in_groups(self, part: Part) -> bool:
        return part.levels > 0 and part.by == self._grouping

    def _start(
        self, parts: Sequence[Part], shapes: Sequence[tuple[int, int]], earlier: Pilot | None
    ) -> list[np.ndarray]:
        average, found = np.log(max(self._layout.events, 1) / self._layout.setting.exposure), []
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
