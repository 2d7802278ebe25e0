"""Writing a fit's files. A failure leaves the earlier ones as they were."""

import csv
import functools
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxpp as pp
from jaxpp.cli import lifetimes, pictures
from jaxpp.storage.staging import staged_together

_CURVES = ("intensity", "cumulative", "survival", "incidence")
_OF_TERMS = ("effects", "forecast", "ratio")
_FORMULA = re.compile(r"(?![-+][\d.]+$)\s*[-+=@]")
_NAMES = [
    "fit.nc",
    "summary.csv",
    "coefficients.csv",
    "coefficients.png",
    "lifetimes.csv",
    "frailties.csv",
    *(f"{kind}.{ending}" for kind in (*_CURVES, *_OF_TERMS) for ending in ("csv", "png")),
]


class Fit(NamedTuple):
    posterior: pp.Posterior
    summary: pd.DataFrame
    ahead: pp.Counts | None = None  # the rows to forecast


class Wanted(NamedTuple):
    title: str | None
    grouped: bool  # whether the fits are those of --by
    cumulative: bool  # whether to add that curve
    curves: lifetimes.Curves | None  # for data that have survival curves
    at: pd.Series | None  # the times at which to map points


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot take the files, before any time goes into the fit."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out needs a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(f"--out needs a folder that can be written to, and {nearest} cannot.")
    for name in _NAMES:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder, so that file cannot be written.")


def write(fits: Mapping[str, Fit], folder: Path, wanted: Wanted) -> tuple[str, ...]:
    """Write every file aside, move them all into `folder`, and return their names."""
    each, grouped = {name: _tables(fit, wanted) for name, fit in fits.items()}, wanted.grouped
    tables = next(iter(each.values()))
    if grouped:
        tables = {kind: pd.concat({name: own[kind] for name, own in each.items()}, names=["group"]) for kind in tables}
    posteriors = {name: fit.posterior for name, fit in fits.items()}
    writers: dict[str, Callable[[Path], object]]
    writers = {f"{kind}.csv": functools.partial(_write_table, table) for kind, table in tables.items()}
    for kind in filter(_CURVES.__contains__, tables):
        of_survival = wanted.curves is not None and kind in ("survival", "incidence")
        asked = {"given": wanted.curves.given, "by": wanted.curves.by} if wanted.curves and of_survival else {}
        asked |= {} if wanted.at is None else {"time": wanted.at}
        figure = pictures.draw(posteriors, {"kind": kind} | asked, wanted.title, grouped=grouped)
        writers[f"{kind}.png"] = functools.partial(figure.savefig, format="png", dpi=200)
    for number, (group, fit) in enumerate(fits.items(), 1):
        own = _own_name(number, group) * grouped
        for name, asked in _panels(fit, tables, wanted):
            figure = pictures.draw_panels(fit.posterior, asked)
            writers[f"{name}{own}.png"] = functools.partial(figure.savefig, format="png", dpi=150)
        writers[f"fit{own}.nc"] = fit.posterior.save
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with staged_together([folder / name for name in writers]) as asides:
            for write_to, aside in zip(writers.values(), asides, strict=True):
                write_to(aside)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(
            f"The results cannot be written to {folder} ({os.strerror(error.errno)}), so no file was changed."
        ) from error
    return tuple(writers)


def _panels(fit: Fit, tables: Collection[str], wanted: Wanted) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name of each figure that a fit has to itself, and the arguments of its plot."""
    if "coefficients" in tables:
        yield "coefficients", {"kind": "coefficients"}
    if "effects" in tables:
        for number, cause in enumerate(_causes(fit.posterior, wanted), 1):
            yield "effects" + _own_name(number, str(cause)) * (cause is not None), {"kind": "effects", "cause": cause}
    if "ratio" in tables:
        yield "ratio", {"kind": "ratio"}
    if "forecast" in tables:
        yield "forecast", {"kind": "forecast", "new_data": fit.ahead}


def _causes(posterior: pp.Posterior, wanted: Wanted) -> Sequence[Any]:
    return lifetimes.causes_of(posterior.data, wanted.curves) or [None]


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """Python's writer leaves a carriage return without quotes, and readers then take it for the end of a row."""
    labels = table.index.to_frame().to_numpy().ravel()
    has_return = any(isinstance(label, str) and "\r" in label for label in labels)
    table.rename(index=_as_text).to_csv(path, quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL)


def _as_text(label: object) -> Any:
    """A spreadsheet would run a name that starts like a formula, unless an apostrophe comes first."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def _own_name(number: int, group: str) -> str:
    """The number keeps apart groups whose names differ only in what a file's name cannot hold."""
    return "-".join(["", str(number), *re.findall(r"\w+", group[:40])])


def _tables(fit: Fit, wanted: Wanted) -> dict[str, pd.DataFrame]:
    posterior, data = fit.posterior, fit.posterior.data
    tables = {"summary": pd.DataFrame(fit.summary)}
    if isinstance(data, pp.Points) and isinstance(posterior.model, pp.Additive):
        curves, tables = {}, tables | _maps(posterior, data, wanted.at)
    else:
        curves = dict([_curve(posterior)])
    if wanted.cumulative:
        curves["cumulative"] = posterior.cumulative(np.linspace(0, data.window[1], 257))
    for kind, estimate in curves.items():
        table = estimate.to_frame()[["mean", "lower", "upper"]]
        tables[kind] = table.rename_axis(["x", "y"]) if isinstance(data, pp.Points) else table
    if wanted.curves is not None:
        tables |= lifetimes.tables_of(posterior, wanted.curves)
    if len(posterior.coefficients):
        tables["coefficients"] = posterior.coefficients
    if any(name.partition("[")[0] == "frailty" for name in posterior.params):
        tables["frailties"] = posterior.frailties
    if isinstance(posterior.model, pp.Additive):
        terms = posterior.model.terms or [pp.terms.Trend()]
        effects = {cause: _effects(posterior, terms, cause) for cause in _causes(posterior, wanted)}
        tables["effects"] = effects[None] if None in effects else pd.concat(effects, names=["cause"])
    if fit.ahead is not None:
        tables["forecast"] = posterior.predict(fit.ahead).to_frame()[["mean", "median", "lower", "upper"]]
    return tables


def _maps(posterior: pp.Posterior, data: pp.Points, at: pd.Series | None) -> dict[str, pd.DataFrame]:
    """Give the map of each group at each time, and the ratio of the smallest group to the largest."""

    def table(estimate: pp.Estimate, middle: str = "mean") -> pd.DataFrame:
        return estimate.to_frame()[[middle, "lower", "upper"]].rename_axis(["x", "y"])

    def of_group(covariates: dict[str, Any] | None) -> pd.DataFrame:
        if at is None:
            return table(posterior.intensity(None, covariates))
        return pd.concat({time: table(posterior.intensity(None, covariates, time=time)) for time in at}, names=["time"])

    if data.group is None:
        return {"intensity": of_group(None)}
    pair = [{"group": level} for level in data.group.value_counts().sort_values(kind="stable").index[[0, -1]]]
    top, bottom = (posterior.intensity(None, each) / posterior.expected_count(None, each) for each in pair)
    ratio = table(estimate := top / bottom, "median").assign(probability_above_1=estimate.probability_above(1))
    maps = {level: of_group({"group": level}) for level in data.group.categories}
    return {"intensity": pd.concat(maps, names=["group"]), "ratio": ratio}


def _effects(posterior: pp.Posterior, terms: Sequence[Any], cause: Any) -> pd.DataFrame:
    """Give each term's factor, and then that of each level that departs from it. Only a surface has a `y`."""
    effect, found = functools.partial(posterior.effect, cause=cause), {}
    numeric = set(posterior.coefficients.index.get_level_values(-1))  # Any other coefficient's name has a level too.
    for term in terms:
        found[term.label, ""] = effect(term.label)
        if term.by is None or (isinstance(term, pp.terms.Field) and term.by == "time"):
            continue
        if term.by in numeric:
            found[f"{term.label} by {term.by}", ""] = effect(term)
            continue
        for level in effect(term.by).to_frame().index:
            found[f"{term.label} by {term.by}", level] = effect(term, None, {term.by: [level]})
    parts = []
    for (name, level), estimate in found.items():
        table = estimate.to_frame()[["mean", "lower", "upper"]]
        places = table.index.to_frame(index=False).astype(object).set_axis(["x", "y"][: table.index.nlevels], axis=1)
        parts.append(places.assign(term=name, level=level).join(table.reset_index(drop=True)))
    whole = pd.concat(parts, ignore_index=True)
    return whole.set_index([name for name in ("term", "level", "x", "y") if name in whole])


def _curve(posterior: pp.Posterior) -> tuple[str, pp.Estimate]:
    """The intensity, or for a model that has none, the cumulative intensity over the window or its first period."""
    if not hasattr(posterior, "process"):
        return "intensity", posterior.intensity()
    data = posterior.data
    assert not isinstance(data, pp.Points)
    parts = data.window if isinstance(data.window, list) else [data.window]
    start, end = parts[0][0], parts[-1][1]
    if data.period:
        start = 0 if data.unit else start
        return "cumulative", posterior.cumulative(np.linspace(start, start + data.period, 257))
    return "cumulative", posterior.cumulative(
        pd.date_range(start, end, 257) if data.unit else np.linspace(start, end, 257)
    )
