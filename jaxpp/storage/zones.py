"""Time zones by name, since a saved file cannot hold a zone's rules."""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

_FIRST_COMPARISON = 24  # moments, which rule out most zones quickly


def standard_zone(zone: dt.tzinfo, span: pd.DatetimeIndex) -> dt.tzinfo:
    """Return a named zone or a fixed offset, whose clocks agree with this zone's from the start of `span` to its end.

    dateutil's zone for the computer's own clock has no name. It gets one of the named zones that agree with it.
    """
    if (known := _as_declared(zone)) is not None:
        return known
    hours = pd.date_range(*span.tz_convert("UTC"), freq="h")
    wall, few = _wall(hours, zone), slice(None, None, 1 + len(hours) // _FIRST_COMPARISON)
    for candidate in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones() - {"localtime"})):
        if np.array_equal(_wall(hours[few], candidate), wall[few]) and np.array_equal(_wall(hours, candidate), wall):
            return candidate
    return zone


def write_zone(zone: dt.tzinfo) -> dict[str, object]:
    """Return the arguments of `read_zone`."""
    if (known := _as_declared(zone)) is None:
        raise TypeError(f"its time zone {zone} has no name; convert the times to one such as Europe/London")
    if isinstance(known, dt.timezone):
        return {"seconds": known.utcoffset(None).total_seconds()}
    return {"name": known.key}


def read_zone(name: str | None = None, seconds: float = 0) -> dt.tzinfo:
    """Look up a name, or else make the zone that is so many `seconds` ahead of UTC."""
    return zoneinfo.ZoneInfo(name) if name else dt.timezone(dt.timedelta(seconds=seconds))


def _as_declared(zone: dt.tzinfo) -> zoneinfo.ZoneInfo | dt.timezone | None:
    """zoneinfo, pytz and dateutil each keep a zone's name in their own way. dateutil's may be a file's path."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    try:
        return zoneinfo.ZoneInfo(re.sub(r".*zoneinfo[^/]*/", "", name.replace("\\", "/")))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None if (offset := zone.utcoffset(None)) is None else dt.timezone(offset)


def _wall(moments: pd.DatetimeIndex, zone: dt.tzinfo) -> np.ndarray:
    return moments.tz_convert(zone).tz_localize(None).to_numpy()
