"""The default prior of the overall level, which is stated for the expected number of events in the whole data set.

A prior that is centred on the data would count them twice. The default instead resembles Jeffreys' prior, whose density
in that total is proportional to total^(-1/2). After N events the total is then about Gamma(N + 1/2, 1), so no events at
all give it a 95% interval from 0 to between 2.5 and 3.
"""

from typing import NamedTuple

import numpy as np

JEFFREYS_SHAPE = 0.5
FEW_EVENTS = 10  # From here on, a prior that is centred on the data and worth one event gives nearly the same answer.


class LevelPrior(NamedTuple):
    """A normal prior on the log of the total. An `sd` of 0 fixes it."""

    mean: float
    sd: float

    @classmethod
    def centred_on(cls, events: int, sd: float = 1.0) -> "LevelPrior":
        """Return a prior about this many events, such as a calibration needs in order to draw data of that size."""
        return cls(float(np.log(max(events, 1))), sd)


# In the log of the total, Jeffreys' log density has the slope 1/2. This one's is 0.62 at one event, and 0.48 at ten.
VAGUE = LevelPrior(mean=10.0, sd=4.0)


def vague_rate(events: int) -> float:
    """Return the rate that makes Gamma(1/2, rate) a proper prior for the total, with a mean far above these events."""
    return JEFFREYS_SHAPE / (100 * (events + 1))
