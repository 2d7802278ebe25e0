"""The parts of which a user's terms are made. Each is some functions of time or of covariates, with one prior."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jax import Array

from jaxpp.data.timeline import Timeline
from jaxpp.models.effects import PLACE
from jaxpp.numerics.arrays import as_leaf, padded_leaf
from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.trees import as_pytree
from jaxpp.terms.additive.curves import Offsets
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.linear import Linear
from jaxpp.terms.term import Term

REACH = -0.5, 1.5  # of the window, or of a covariate's range, over which the functions stand for their prior
_MOST_PLACES = 4096


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


class WallClock(NamedTuple):
    """How far the local clock has been reset since the window's start, as for summer time."""

    changes: Array  # (capacity,) the positions at which it is reset, padded with infinity
    jumps: Array  # (capacity,) and by how much

    @classmethod
    def of(cls, line: Timeline) -> Self:
        """Find the changes within the reach."""
        changes = line.clock.changes(*(line.start + line.length * np.array(REACH)))
        ahead = [line.clock.wall(times, 1.0) - times for times in (changes - 1e-9 * line.length, changes)]
        jumps, capacity = (ahead[1] - ahead[0]) / line.length, 16 * (1 + len(changes) // 16)
        return cls(padded_leaf(line.position(changes), capacity, np.inf), padded_leaf(jumps, capacity))

    def shown_at(self, positions: AnyArray) -> AnyArray:
        """Return the positions as that clock shows them. Pure."""
        passed = 1.0 * (positions[:, None] >= self.changes) - (self.changes <= 0)
        return positions + (passed * self.jumps).sum(axis=1)


@as_pytree
@dataclass(frozen=True, kw_only=True)
class Part:
    """Its functions take (x - `origin`) / `scale`, where x is the time or else the covariates that it `reads`."""

    term: Term  # the functions, and the prior of their weights
    effect: str = _static("")  # the name of the effect that it belongs to
    label: str = _static("")  # what its size is called
    reads: tuple[str, ...] = _static(())
    is_cycle: bool = _static(False)
    is_swings: bool = _static(False)  # whether it is the fast part of a trend
    by: str | None = _static(None)  # a covariate: each of its levels has weights of its own, or its value is a factor
    levels: int = _static(0)  # how many levels that has
    origin: Array = as_leaf(0.0)  # noqa: RUF009
    scale: Array = as_leaf(1.0)  # noqa: RUF009
    usual: Array = as_leaf(0.0)  # noqa: RUF009  what its functions take at the mean covariates
    by_sd: Array = as_leaf(1.0)  # noqa: RUF009  of a numeric `by`, which is standardised
    shares: Array | None = None  # (levels,) by which the levels are averaged, if not equally
    edges: Array | None = None  # for subjects, those of the bins. A trend counts time in them, as they follow events.

    @property
    def holds_coefficients(self) -> bool:
        """Whether it is the levels of a covariate that no `Groups` takes, whose differences are coefficients."""
        return self.label == self.by

    @property
    def varies_in_time(self) -> bool:
        """Whether it is a function of time, or the constant."""
        return not self.reads and not isinstance(self.term, Offsets)

    @property
    def is_field(self) -> bool:
        """Whether it is a function of the place on a map. Other data may have covariates with the same names."""
        return self.reads[:2] == PLACE and self.effect.startswith("field")

    def average(self, weights: AnyArray) -> AnyArray:
        """Average (..., levels, functions) weights over the levels. Pure."""
        return weights.mean(axis=-2) if self.shares is None else (weights * self.shares[:, None]).sum(axis=-2)

    def at_times(self, positions: AnyArray, clock: WallClock) -> AnyArray:
        """Return the (places, axes) arguments of its functions, at the mean covariates. Pure."""
        if self.reads:
            return namespace(positions).broadcast_to(self.usual, (len(positions), len(self.reads)))
        if self.is_cycle:
            return (((clock.shown_at(positions) - self.origin) / self.scale) % 1)[:, None]
        return (positions if self.edges is None else counted_in_bins(positions, self.edges))[:, None]

    def arguments(self, positions: np.ndarray, frame: pd.DataFrame, inputs: Inputs, clock: WallClock) -> np.ndarray:
        """The same at any covariates."""
        if isinstance(self.term, Linear):
            return inputs.centred(frame, self.reads)
        if not self.reads:
            return self.at_times(positions, clock)
        return (np.column_stack([inputs.numbers(frame, name) for name in self.reads]) - self.origin) / self.scale

    def multiplier(self, frame: pd.DataFrame, inputs: Inputs) -> np.ndarray | None:
        """Return each row's standardised value of a numeric `by`."""
        if self.by is None or self.levels:
            return None
        return (inputs.numbers(frame, self.by) - inputs.means[self.by]) / self.by_sd


def counted_in_bins(positions: AnyArray, edges: AnyArray) -> AnyArray:
    """Rescale time so that these bins are equal. Pure."""
    xp = namespace(positions, edges)
    return xp.interp(positions, edges, xp.linspace(0, 1, len(edges), dtype=edges.dtype))


def distinct_places(arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places at which to evaluate some functions, and which of those stands for each row.

    Along one axis there are at most 4,096. More values than that are rounded onto an even grid.
    """
    if arguments.shape[1] > 1:
        return np.unique(arguments, axis=0, return_inverse=True)
    places, which = np.unique(arguments[:, 0].round(12), return_inverse=True)
    if len(places) > _MOST_PLACES:
        step = np.ptp(places) / (_MOST_PLACES - 1)
        places, nearest = np.unique(places[0] + step * np.rint((places - places[0]) / step), return_inverse=True)
        which = nearest[which]
    return places[:, None], which
