"""The default prior of the overall level, which is stated for the expected number of events in the whole data set.

A prior that is centred on the data would count them twice. The default instead resembles Jeffreys' prior, whose density
in that total is proportional to total^(-1/2). After N events the total is about Gamma(N + 0.6, 1), so no events at all
give it a 95% interval from 0 to about 2.8.
"""

from typing import NamedTuple

import numpy as np

# Jeffreys' prior is worth 0.5. Its upper limit after no events, 2.51, all but meets its lower limit after six, 2.50. So
# with any Monte Carlo error, a mean of that size would be missed from both sides, and covered only 88% of the time.
PRIOR_EVENTS = 0.6
FEW_EVENTS = 10  # From here on, a prior that is centred on the data and worth one event gives nearly the same answer.


class LevelPrior(NamedTuple):
    """A normal prior on the log of the total. An `sd` of 0 fixes it."""

    mean: float
    sd: float
    of_intensity: bool = False  # whether it is on the log intensity in the user's units instead, as a user's prior is

    @classmethod
    def centred_on(cls, events: int, sd: float = 1.0) -> "LevelPrior":
        """Return a prior about this many events, such as a calibration needs in order to draw data of that size."""
        return cls(float(np.log(max(events, 1))), sd)

    def log_level(self, exposure: float, length: float) -> float:
        """Return the mean as a log intensity on the unit interval or box, given the window's `length` or volume."""
        return self.mean + np.log(length) if self.of_intensity else self.mean - np.log(exposure)


# In the log of the total, that prior's log density has the slope 0.6. This one's is 0.62 at one event, and 0.48 at ten.
VAGUE = LevelPrior(mean=10.0, sd=4.0)


def vague_rate(events: int) -> float:
    """Return the rate that makes Gamma(0.6, rate) a proper prior for the total, with a mean far above these events."""
    return PRIOR_EVENTS / (100 * (events + 1))
