"""Reading the command's columns of time: Unix times, durations, the window and the period."""

import argparse
import datetime as dt
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import tables

_ALL_TIME = (-1e15, 1e15)


def event_times(options: argparse.Namespace, column: pd.Series) -> pd.Series:
    """Apply --epoch, and deal with the options that make sense only for datetimes."""
    numeric = len(column) > 0 and column.dtype.kind in "if"
    if options.epoch is not None:
        if not numeric and len(column):
            raise ValueError(f"--epoch applies to numbers, but '{column.name}' holds other values. Leave it out.")
        return _from_epoch(options, column)
    if options.timezone is not None and numeric:
        remedy = "Leave it out, or for Unix times add --epoch s or --epoch ms."
        raise ValueError(f"--timezone applies to datetimes, but '{column.name}' holds numbers. {remedy}")
    return column


def time_arguments(options: argparse.Namespace, column: pd.Series, *, clock_times: bool) -> dict[str, Any]:
    """Return `period` and `unit` for `Events`."""
    period, unit = tables.number_or_text(options.period), options.unit or "day"
    if clock_times:
        if options.unit not in (None, "hour", "hours"):
            raise ValueError(f"'{column.name}' holds clock times, whose rates are per hour. Leave out --unit.")
        if isinstance(period, str):  # A name or a duration, which datetimes know how to measure.
            period = pp.Events([dt.datetime(2000, 1, 1)], period=period, unit="hour").period
        hint = " For a daily cycle, add --period day." * (period is None)
        tables.say(f"the clock times in '{column.name}' are read as hours, and rates are per hour.{hint}")
    elif column.dtype.kind in "if" and len(column):
        _warn_of_unit(options, column)
        if column.min() > 3e8 and column.max() < 4e12 and options.unit is None:
            tables.say(f"if '{column.name}' holds Unix times, add {_epoch_option(column)}.")
    else:
        return {"period": period, "unit": unit}
    return {"period": period}


def given_times(cells: list[str], options: argparse.Namespace) -> pd.Series:
    """Read times from the command line as those of the file are read."""
    ends = tables.typed_times(cells, options)["--window"]
    if options.epoch is not None and ends.dtype.kind in "if":
        ends = _from_epoch(options, ends)
    elif options.epoch is not None and ends.dtype.kind == "M" and ends.dt.tz is None:
        ends = ends.dt.tz_localize("UTC")
    return ends


def window(options: argparse.Namespace, option: str = "window") -> list[list[Any]] | None:
    """Read the parts of --window, or of --time-window."""
    if (parts := getattr(options, option)) is None:
        return None
    ends = given_times([end for part in parts for end in part], options)
    dated = [isinstance(end, dt.datetime) for end in ends]
    wordy = any(isinstance(end, str) and not re.search(r"\d", end) for end in ends)  # Other text may be a duration.
    if wordy or any(dated) != all(dated) or any(len(part) != 2 for part in parts):
        raise ValueError(
            f"--{option.replace('_', '-')} takes START END: two numbers or two datetimes. Repeat it for more parts."
        )
    return [list(ends[first : first + 2]) for first in range(0, len(ends), 2)]


def whole_days(options: argparse.Namespace, column: pd.Series) -> list[list[Any]] | None:
    """Return a window for dates under a cycle, which their own span would put out of phase."""
    are_dates = column.dtype.kind == "M" and len(column) > 0 and (column.dt.normalize() == column).all()
    if not options.cycle or not are_dates:
        return None
    tables.say("the window is taken to run from the first date to the end of the last.")
    return [[column.min(), column.max() + pd.DateOffset(days=1)]]


def follow_up(options: argparse.Namespace, column: pd.Series) -> pd.Series:
    """Return a column of the time since each subject's start. Durations are converted if --unit asks for that."""
    if column.dtype.kind == "M":
        raise pp.DataError(f"'{column.name}' holds dates. Give --time a column of the time since each subject's start.")
    if options.unit is None:
        return column
    if column.dtype.kind in "if":
        if column.name == options.time:
            _warn_of_unit(options, column)
        return column
    numbers = pp.Events(column, _ALL_TIME, unit=options.unit).times
    tables.say(f"the durations in '{column.name}' are read in the unit '{options.unit}'.")
    return pd.Series(numbers, column.index, name=column.name)


def _from_epoch(options: argparse.Namespace, column: pd.Series) -> pd.Series:
    seconds = column / (1000 if options.epoch == "ms" else 1)
    for row in np.flatnonzero(~(seconds.abs() < 9e9))[:1]:
        raise pp.DataError(
            f"'{column.name}' has {column.iloc[row]} at row {row}, counting from 0, which under --epoch "
            f"{options.epoch} is centuries away. Correct it, or check whether it counts s or ms."
        )
    if options.epoch == "ms" and len(column) and seconds.abs().max() < 4e6:
        warnings.warn(f"Under --epoch ms, all of '{column.name}' falls in early 1970. Try --epoch s.", stacklevel=1)
    return pd.to_datetime(column, unit=options.epoch, utc=True).dt.tz_convert(options.timezone or "UTC")


def _warn_of_unit(options: argparse.Namespace, column: pd.Series) -> None:
    if options.unit is not None:
        hint = f" If they are Unix times, add {_epoch_option(column)}." * bool(column.min() > 1e8)
        warnings.warn(
            f"--unit has no effect, since '{column.name}' holds numbers, and rates are per 1 of those.{hint}",
            stacklevel=1,
        )


def _epoch_option(column: pd.Series) -> str:
    return "--epoch ms" if column.max() > 1e11 else "--epoch s"
