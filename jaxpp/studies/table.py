"""A study's rows as the table that it returns, and as the records of its checkpoint."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.studies.design import Cell
from jaxpp.studies.ready import CoefficientCoverage, Coverage, OfCurve
from jaxpp.studies.rows import Row, Value, as_value, own_columns


def as_table(rows: Iterable[Row], cells: Sequence[Cell]) -> pd.DataFrame:
    """Order the rows by cell, repeat and model. A metric that ever gave an array has a column of objects."""
    first, order = cells[0], {name: index for index, name in enumerate(cells[0].models)}
    ordered = sorted(rows, key=lambda row: (row.cell, row.repeat, order[row.model]))
    number, repeat, model, values, converged, *texts = zip(*ordered, strict=True)
    columns: dict[str, Any] = {
        name: pd.Series([cell.labels[name] for cell in cells]).array.take(number) for name in first.labels
    }
    seeds = [cells[each].seed(own) for each, own in zip(number, repeat, strict=True)]
    columns |= {"repeat": repeat, "model": model, "seed": seeds}
    columns |= {name: _column([each[index] for each in values]) for index, name in enumerate(first.metrics)}
    own = converged, *(pd.Series(each, dtype=object) for each in texts)
    table = pd.DataFrame(columns | dict(zip(own_columns(first.metrics), own, strict=True)))
    table.attrs = _for_figures(first.metrics)
    return table


def as_records(rows: Iterable[Row], cells: Sequence[Cell]) -> list[dict[str, object]]:
    """The keys are the checkpoint's format. They are the table's columns, with the cell's number for its labels."""
    metrics, records = list(cells[0].metrics), []
    names = ["repeat", "model", "seed", *metrics, *own_columns(metrics)]
    for row in rows:
        values = (each.tolist() if isinstance(each, np.ndarray) else each for each in row.values)
        seed, own = cells[row.cell].seed(row.repeat), (row.converged, row.warning, row.error)
        records.append(dict(zip(names, (row.repeat, row.model, seed, *values, *own), strict=True)))
        if cells[0].labels:
            records[-1][_cell_key(metrics)] = row.cell
    return records


def from_records(records: Iterable[Mapping[str, Any]], cells: Sequence[Cell]) -> list[Row]:
    """Invert `as_records`. It raises a `LookupError` for a record that is not of this study."""
    metrics, rows = list(cells[0].metrics), []
    own = own_columns(metrics)
    for record in records:
        number = record[_cell_key(metrics)] if cells[0].labels else 0
        if record["repeat"] < 0 or record["model"] not in cells[number].models:
            raise LookupError("A row is not of this study.")
        values = tuple(as_value(record[name]) for name in metrics)
        rows.append(Row(number, record["repeat"], record["model"], values, *(record[name] for name in own)))
    return rows


def _cell_key(metrics: Sequence[str]) -> str:
    return next(key for key in ("cell" + "_" * count for count in range(len(metrics) + 1)) if key not in metrics)


def _column(values: list[Value]) -> pd.Series:
    return pd.Series(values, dtype=object if any(isinstance(each, np.ndarray) for each in values) else float)


def _for_figures(metrics: Mapping[str, object]) -> dict[str, dict[str, object]]:
    """Return each curve's times and each coverage's level, as plain values that any file format can hold."""
    found: dict[str, dict[str, object]] = {"at": {}, "level": {}}
    for name, metric in metrics.items():
        if isinstance(metric, OfCurve) and np.ndim(metric.at) == 1:  # type: ignore[arg-type]
            times = pd.Index(metric.at)
            found["at"][name] = (times if times.dtype.kind in "iuf" else times.astype(str)).tolist()
        if isinstance(metric, Coverage | CoefficientCoverage):
            found["level"][name] = float(metric.level)
    return {key: values for key, values in found.items() if values}
