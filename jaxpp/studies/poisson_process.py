"""A known Poisson process, as the truth of a study."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jaxpp.data.arguments import Intensity, Region, Seed
from jaxpp.data.dataset import Dataset
from jaxpp.data.event_data import EventData
from jaxpp.data.events import Events
from jaxpp.data.functions import evaluate
from jaxpp.data.interface import unwrap, wrap
from jaxpp.data.points import Points
from jaxpp.data.simulate import is_spatial, simulate
from jaxpp.data.thinning import refuse_too_many
from jaxpp.data.values import as_count
from jaxpp.engine.settings import seed_words
from jaxpp.numerics.arrivals import arrivals_on_host
from jaxpp.studies.truths import Integral, Truth


@dataclass(frozen=True, eq=False)
class PoissonProcess(Truth):
    """A known intensity from which to draw data, as the truth of a `study`. Call it with a seed to get one data set.

    On a line it is taken to be constant on each of 16,384 cells, so give a far narrower peak a window of its own.

    Args:
        intensity: A constant rate or a function, as for `simulate`. It may be written with NumPy.
        window: `(start, end)` or a list of such. In space, one `(low, high)` for each axis, or a Shapely polygon.
        replicates: How many independent runs each data set pools.

    Example:
        >>> process = pp.PoissonProcess(lambda t: 20 + 10 * np.sin(t), (0, 10))
        >>> process(seed=1).window
        (0.0, 10.0)
    """

    intensity: Intensity
    window: Region
    _: KW_ONLY
    replicates: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", as_count(self.replicates, "replicates"))
        if self._line is None:
            self(0)  # A faulty function or window should fail now, and not in every repeat.
        else:
            refuse_too_many(self._expected.total)

    def __call__(self, seed: Seed = 0) -> Events | Points:
        if self._line is None:
            return simulate(self.intensity, self.window, replicates=self.replicates, seed=seed, spatial=True)
        return self._events_at(arrivals_on_host(seed_words(seed), self._expected.total))

    @cached_property
    def _typical_data(self) -> Dataset | None:
        """On a line, they have just the expected number of events, at random times."""
        if self._line is None:
            return super()._typical_data
        total = self._expected.total
        return self._events_at(np.sort(np.random.default_rng(0).uniform(0, total, round(total))))

    def _curve_for(self, data: object) -> Intensity:
        return self.intensity

    @cached_property
    def _line(self) -> EventData | None:
        """The window with no events in it, unless it is in space."""
        if is_spatial(self.intensity, self.window):
            return None
        return cast(EventData, unwrap(Events([], self.window, replicates=self.replicates)))

    @cached_property
    def _expected(self) -> Integral:
        """The expected number of events in all the replicates, up to each position."""
        assert self._line is not None
        line = self._line.timeline
        return Integral.of(
            lambda positions: line.length * evaluate(self.intensity, line.label(positions), "intensity"),
            self._line.exposure,
        )

    def _events_at(self, arrivals: np.ndarray) -> Events:
        assert self._line is not None
        line = self._line.timeline
        readings = np.minimum(line.start + line.length * self._expected.inverse(arrivals), line.end)
        return cast(Events, wrap(self._line.with_events(readings)))
