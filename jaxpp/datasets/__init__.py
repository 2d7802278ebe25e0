"""Example data."""

from importlib import resources as _resources

import pandas as _pd

from jaxpp.data.events import Events as _Events

__all__ = ["coal"]


def coal() -> _Events:
    """Return the dates, in decimal years, of 191 explosions in British coal mines that killed ten or more.

    The record starts and ends on an explosion (15 March 1851 and 22 March 1962), so the window is the events' span.

    Source: Maguire, Pearson and Wynn (1952), corrected by Jarrett (1979, Biometrika 66, 191-193), as distributed in
    the R package boot 1.3-28.1 by Canty and Ripley, under the licence "Unlimited".
    """
    with _resources.files(__name__).joinpath("coal.csv").open() as file:
        return _Events(_pd.read_csv(file)["year"])
