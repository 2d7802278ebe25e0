"""Survival times, recurrent events and counts at visits."""

import argparse
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import tables, times

_NAMES_AN_ENDPOINT = re.compile(r"end[-_. ]?point|param(cd|n|eter)?|etype")
_MOST_ENDPOINTS = 12


def dataset(options: argparse.Namespace, table: pd.DataFrame) -> Any:
    """Make the subjects of these rows."""
    time, names = times.follow_up(options, table[options.time]), tables.covariate_names(options)
    covariates, entry = names and tables.select(table, names, options), options.entry and table[options.entry]
    weights, subject = options.weights and table[options.weights], options.subject and table[options.subject]
    if options.count is not None:
        return pp.Panel(subject, time, table[options.count], covariates, cumulative=options.cumulative, weights=weights)
    if entry is not None and entry.dtype.kind != "M":
        entry = times.follow_up(options, entry)
    if options.upper is not None:
        upper = table[options.upper]
        upper = times.follow_up(options, upper.dropna()).reindex(upper.index)
        return pp.Survival.from_intervals(time, upper, covariates, entry=entry, weights=weights)
    if options.outcome is not None:
        outcome, censored = _outcomes(table[options.outcome], options.no_event)
        given = {"censored": censored, "entry": entry, "subject": subject, "weights": weights}
        return pp.Survival.from_outcomes(time, outcome, covariates, **given)
    event = table[options.event] if options.censored is None else _not_censored(table[options.censored])
    event = event.rename("event") if options.event_code else event  # Its name no longer says what True means.
    if subject is None:
        return pp.Survival(time, event, covariates, entry=entry, weights=weights)
    data = pp.Recurrent(subject, time, event, covariates, entry=entry)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # These rows have been checked just now.
        starts, stops = (data.to_frame().iloc[:, column].to_numpy() for column in (1, 2))
        if entry is not None and ends_at_first_event(data) and np.all(starts < stops):
            return pp.Survival(time, event, covariates, entry=starts, subject=subject, weights=weights)
        return data if weights is None else pp.Recurrent(subject, time, event, covariates, entry=entry, weights=weights)


def ends_at_first_event(data: object) -> bool:
    """Whether these are subjects of whom none is followed beyond an event, so that a survival curve describes them."""
    if not isinstance(data, pp.Recurrent):
        return isinstance(data, pp.Survival)
    rows = data.to_frame().iloc[:, :4].set_axis(["subject", "entry", "time", "event"], axis=1)
    by_subject = rows.groupby("subject", sort=False)
    early = rows["time"] < by_subject["time"].transform("max")
    return bool(by_subject["event"].sum().max() <= 1 and not rows["event"][early].any())


def pick_event(column: pd.Series, codes: list[str]) -> pd.Series:
    """Apply --event-code."""
    is_event = tables.holds(column, codes)
    if len(others := column[~is_event].unique()) > 1:
        tables.say(
            f"{', '.join(map(repr, others[:10]))} in '{column.name}' all count as censoring. The hazard is that of "
            f"{' or '.join(codes)} alone, so if other outcomes compete with it, 1 - survival overstates its risk."
        )
    return pd.Series(is_event, column.index)


def check_endpoints(options: argparse.Namespace, table: pd.DataFrame, unused: pd.DataFrame) -> None:
    """Warn of a column with a few values, of which nearly every subject has each once, or that is named so."""
    status = table[options.event or options.censored or options.outcome or options.count or options.time]
    for name, column in unused.items():
        if not 2 <= (kinds := column.nunique()) <= _MOST_ENDPOINTS or column.groupby(status).nunique().max() < 2:
            continue
        is_named = _NAMES_AN_ENDPOINT.fullmatch(name.lower()) is not None
        if options.subject is not None:
            rows = column.groupby(table[options.subject]).agg(["size", "nunique"])
            is_full = np.mean((rows["size"] == kinds) & (rows["nunique"] == kinds)) >= 0.9
            is_named = is_named and rows["nunique"].max() > 1
            follow_on = options.entry is not None or options.count is not None or _is_in_order(options, table, column)
            found = is_named or (is_full and not follow_on)
        else:
            found = is_named and column.value_counts().min() >= 0.8 * len(column) / kinds
        if found:
            warnings.warn(
                f"'{name}' tells the rows of a subject apart, with values such as {column.iloc[0]}, but they are all "
                f"fitted as {'repeated events' if options.subject else 'different subjects'}. If they are different "
                f"endpoints, choose one with --where {name}={column.iloc[0]}, or fit each with --by {name}.",
                stacklevel=1,
            )
            return


def _is_in_order(options: argparse.Namespace, table: pd.DataFrame, column: pd.Series) -> bool:
    """Whether the column only numbers each subject's events, so that each of its values has one place among them."""
    place = table[options.time].groupby(table[options.subject]).rank(method="min")
    return bool(place.groupby(column).nunique().max() == 1)


def _outcomes(column: pd.Series, no_event: str | None) -> tuple[pd.Series, str | None]:
    """Return the labels, and the one for censoring, which the file may spell in several ways."""
    labels = column.astype(str).str.strip().str.replace(r"^(-?\d+)\.0*$", r"\1", regex=True)
    if no_event is not None:
        return labels.mask(tables.holds(column, [no_event]), no_event), no_event
    tables.say(f"every value of '{column.name}' counts as a cause. If one means censoring, give it as --no-event.")
    return labels, None


def _not_censored(column: pd.Series) -> pd.Series:
    """Numbers above 1 are reasons for censoring, as in the CNSR column of clinical trials."""
    codes = pd.to_numeric(column, errors="coerce").astype(float)
    for row in np.flatnonzero(~((codes >= 0) & (codes % 1 == 0)))[:1]:
        raise pp.DataError(
            f"'{column.name}' has {column.iloc[row]} at row {row}, counting from 0. Under --censored, use 0 for an "
            "event, and 1 or another whole number for censoring."
        )
    if len(codes) and set(codes) == {1, 2}:
        raise pp.DataError(
            f"'{column.name}' seems to be coded 1/2. Give it as --event, and the event's code as --event-code."
        )
    return (codes == 0).rename("event")
