"""The command's tables of survival: the curves, the incidences of competing causes, medians and restricted means."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import subjects, tables


class Curves(NamedTuple):
    """What the options ask of the survival curves."""

    given: float | None
    by: str | None  # a covariate, each of whose values gets the average curve of its subjects
    horizon: float | None
    no_event: str | None  # the outcome that is no competing cause


def asked_for(options: argparse.Namespace, sets: list[Any]) -> Curves | None:
    """Return None if the data have no survival curves. The options are checked before any time goes into the fit."""
    if not all(map(subjects.ends_at_first_event, sets)):
        for name in (name for name in ("given", "curves", "horizon") if getattr(options, name) is not None):
            raise ValueError(f"Leave out --{name}, which is for subjects whose follow-up ends at their first event.")
        return None
    start, end = options.given or 0, min(data.window[1] for data in sets)
    if not 0 <= start < end:
        raise ValueError(f"--given must lie from 0 to the end of follow-up, {end:.12g}; not {start:.12g}.")
    if options.horizon is not None and not start < options.horizon <= end:
        raise ValueError(f"--horizon must lie after {start:.12g}, and by the end of follow-up, {end:.12g}.")
    if options.curves is None:
        return Curves(options.given, None, options.horizon, options.no_event)
    if options.by is not None:
        raise ValueError("Give --curves for the groups of one fit, or --by for separate fits, but not both.")
    name = next(name for name in tables.covariate_names(options) or () if tables.is_among(options.curves, [name]))
    if (count := _at_entry(sets[0])[name].nunique()) > 12:
        raise ValueError(f"--curves takes a column with at most 12 values, and '{name}' has {count:,}.")
    return Curves(options.given, name, options.horizon, options.no_event)


def tables_of(posterior: pp.Posterior, curves: Curves) -> dict[str, pd.DataFrame]:
    """With --curves, each table gains a first column of the groups."""
    if curves.by is None:
        return _of_group(posterior, curves, None)
    groups = _at_entry(posterior.data).groupby(curves.by, observed=True)
    each = {value: _of_group(posterior, curves, rows) for value, rows in groups}
    kinds = next(iter(each.values()))
    return {kind: pd.concat({value: own[kind] for value, own in each.items()}, names=["level"]) for kind in kinds}


def _of_group(posterior: pp.Posterior, curves: Curves, rows: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    data: Any = posterior.data
    end, causes = data.window[1], causes_of(data, curves)
    asked: dict[str, Any] = {"covariates": rows, "given": curves.given, "average": rows is not None}
    times, limits = np.linspace(curves.given or 0, end, 257), ["mean", "lower", "upper"]
    found = {"survival": posterior.survival(times, **asked).to_frame()[limits]}
    if causes:
        incidences = {cause: posterior.incidence(times, cause=cause, **asked).to_frame() for cause in causes}
        found["incidence"] = pd.concat(incidences, names=["cause"])[limits]
    horizon = end if curves.horizon is None else curves.horizon
    summaries = {
        "median survival": posterior.median_survival(**asked),
        f"restricted mean to {horizon:.6g}": posterior.restricted_mean(horizon, **asked),
    }
    values = {name: np.ravel([each.median, *each.interval()]) for name, each in summaries.items()}
    found["lifetimes"] = pd.DataFrame(values, index=["median", "lower", "upper"]).T.rename_axis("name")
    return found


def causes_of(data: Any, curves: Curves | None) -> list[str]:
    """List any competing causes."""
    if curves is None or (outcomes := data.to_frame().iloc[:, 3]).name != "outcome":
        return []
    return sorted(set(outcomes) - {curves.no_event})


def _at_entry(data: Any) -> pd.DataFrame:
    """Return the covariates of each subject's earliest row."""
    rows = data.to_frame()
    return rows.iloc[:, 4:].loc[rows.iloc[:, 1].groupby(rows.iloc[:, 0], sort=False).idxmin()]
