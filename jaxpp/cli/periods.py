"""The names of months, quarters and weeks in rows of counts, as dates."""

import re
from typing import Any

import pandas as pd

import jaxpp as pp
from jaxpp.cli.tables import say
from jaxpp.data.count_suspicions import calendar_of

_MONTH = re.compile(r"\d{4}[-/.]\d\d?|\d\d?[-/.]\d{4}|[A-Za-z]{3,9}\.?[-/ ]\d{4}|\d{4}[-/ ][A-Za-z]{3,9}")
_QUARTER, _WEEK, _NUMBERED_MONTH = (re.compile(rf"(\d{{4}})[-_ ]?{letter}(\d\d?)", re.IGNORECASE) for letter in "QWM")
_YEAR_AND_NUMBER = re.compile(r"(\d{4})[-/_ ](\d\d?)")
_DAY, _WEEK_LONG = pd.Timedelta(days=1), pd.Timedelta(weeks=1)


def as_dates(column: pd.Series, *, last_days: bool, year_first: bool) -> pd.Series:
    """Turn each name into the first day of its period, or the last. Leave all other cells as they are."""
    if column.dtype.kind in "Mm" or not len(column):
        return column
    names = _spelt_out(column, year_first) if column.dtype.kind in "if" else _with_weeks_marked(column.astype(object))
    if names.dtype.kind in "if":
        return column
    weeks = [found for cell in names.unique() if isinstance(cell, str) and (found := _WEEK.fullmatch(cell))]
    from_sunday = _count_from_sunday([(int(found[1]), int(found[2])) for found in weeks])
    if from_sunday or (weeks and names.iloc[0] != column.iloc[0]):
        kind = "epidemiological weeks, from Sunday" if from_sunday else "ISO weeks, from Monday"
        say(f"values such as {column.iloc[0]} in '{column.name}' are read as {kind}, and so as dates.")

    def date(cell: object) -> Any:
        try:
            found = _period(cell, from_sunday) if isinstance(cell, str) else None
        except ValueError:
            return cell
        return cell if found is None else found[0] + found[1] - _DAY if last_days else found[0]

    return names.map(date).infer_objects()


def _spelt_out(numbers: pd.Series, year_first: bool) -> pd.Series:
    """Write 202452 as 2024-W52 and 20244 as 2024-Q4, if they pass a new year. Within one year they serve as numbers."""
    kind = calendar_of(numbers.to_numpy(float))
    if numbers.between(180001, 220012).all() and (numbers % 100).isin(range(1, 13)).all() and len(numbers) > 2:
        if not year_first:
            raise pp.DataError(
                f"'{numbers.name}' has {numbers.iloc[0]}, which looks like a month. If it is, add --date-order ymd. "
                "If it is a week, write it as 2024-W01."
            )
        kind = "months"
    if kind not in ("quarters", "months", "weeks"):
        return numbers
    return numbers.map(lambda number: f"{str(int(number))[:4]}-{kind[0].upper()}{str(int(number))[4:]}").astype(object)


def _with_weeks_marked(cells: pd.Series) -> pd.Series:
    """In a column of 2024-01 to 2024-52, those are weeks and not months."""
    found = [_YEAR_AND_NUMBER.fullmatch(str(cell)) for cell in cells.unique()]
    if not all(found) or sum(int(each[2]) > 12 for each in found if each) < 2:
        return cells
    return cells.map(lambda cell: _YEAR_AND_NUMBER.sub(r"\1-W\2", cell)).astype(object)


def _count_from_sunday(weeks: list[tuple[int, int]]) -> bool:
    """Whether the years that have a week 53 here are those of the epidemiological calendar, and not ISO's."""
    years = [year for year, week in weeks if (week == 52 and (year + 1, 1) in weeks) or week == 53]

    def fits(from_sunday: bool) -> bool:
        return all(((year, 53) in weeks) == (_weeks_in(year, from_sunday) == 53) for year in years)

    return fits(True) and not fits(False)


def _weeks_in(year: int, from_sunday: bool) -> int:
    return (_first_week(year + 1, from_sunday) - _first_week(year, from_sunday)) // _WEEK_LONG


def _first_week(year: int, from_sunday: bool) -> pd.Timestamp:
    """In both calendars, week 1 is the one that holds 4 January."""
    fourth = pd.Timestamp(year, 1, 4)
    return fourth - (fourth.day_of_week + from_sunday) % 7 * _DAY


def _period(name: str, from_sunday: bool) -> tuple[pd.Timestamp, Any] | None:
    """Return the first day and the length."""
    if found := _QUARTER.fullmatch(name):
        return pd.Timestamp(int(found[1]), 3 * int(found[2]) - 2, 1), pd.DateOffset(months=3)
    if (found := _WEEK.fullmatch(name)) and 1 <= int(found[2]) <= _weeks_in(int(found[1]), from_sunday):
        return _first_week(int(found[1]), from_sunday) + (int(found[2]) - 1) * _WEEK_LONG, _WEEK_LONG
    if found := _NUMBERED_MONTH.fullmatch(name):
        return pd.Timestamp(int(found[1]), int(found[2]), 1), pd.DateOffset(months=1)
    return (pd.Timestamp(name.replace(".", "-")), pd.DateOffset(months=1)) if _MONTH.fullmatch(name) else None
