"""From the command's options and file to data and a model."""

import argparse
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli.tables import number_or_text, read_column

MODELS: dict[str, Any] = {
    "gamma-chain": pp.GammaChain,
    "independent-gamma": pp.IndependentGamma,
    "log-gaussian": pp.LogGaussian,
    "voronoi-steps": pp.VoronoiSteps,
    "gamma-process": pp.GammaProcess,
}


def model(options: argparse.Namespace) -> Any:
    """Make the model named by `--model`, in any case and with or without hyphens."""
    by_letters = {name.replace("-", ""): kind for name, kind in MODELS.items()}
    kind = by_letters.get(re.sub("[-_ ]", "", options.model.lower()))
    if kind is None:
        raise ValueError(f"--model must be one of {', '.join(MODELS)}; not '{options.model}'.")
    if options.bins is None:
        return kind()
    if not hasattr(kind, "bins"):
        raise ValueError(f"--bins does not apply to {options.model}, which has no bins.")
    return kind(bins=number_or_text(options.bins))


def events(options: argparse.Namespace) -> pp.Events:
    """Read the event times."""
    times = read_column(options.file, options.time)
    window: Any = None
    if options.window is not None:
        ends = [number_or_text(end) for part in options.window for end in part]
        if any(len(part) != 2 for part in options.window) or len({isinstance(end, str) for end in ends}) > 1:
            raise ValueError("--window takes START END: two numbers or two datetimes. Repeat it for more parts.")
        window = np.reshape(_in_zone(ends, options.timezone, "--window"), (-1, 2)).tolist()
    times = _in_zone(times, options.timezone, f"'{times.name}'")
    period = number_or_text(options.period)
    return pp.Events(times, window, replicates=options.replicates, period=period, unit=options.unit)


def _in_zone(times: Any, name: str | None, what: str) -> Any:
    """Convert datetimes with an offset to the zone, and read those without one as its wall clock."""
    if name is None:
        return times
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"--timezone must be a name such as Europe/London or UTC, not '{name}'.") from None
    if not len(times):
        return times
    column = pd.Series(times, name=what.strip("'"))
    everything = pp.Events(column) if column.nunique() > 1 else pp.Events(column, period=1)
    if everything.unit is None:
        raise ValueError(f"--timezone applies to datetimes, but {what} holds numbers.")
    index = everything.times
    if index.tz is not None:
        return pd.Series(index.tz_convert(zone), name=column.name)
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    for stamp in index[local.isna()][:1]:
        raise pp.DataError(f"{what} has {stamp}, which the clocks of {name} skip or repeat. Write times with offsets.")
    return pd.Series(local, name=column.name)
