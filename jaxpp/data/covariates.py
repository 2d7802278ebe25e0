"""Turning covariates into a numeric design, and reading later ones by name against it."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpp.data.suspicions import check_codes, check_levels
from jaxpp.data.values import CORRECT_ROWS, as_array, as_numbers, column_name, refuse_missing, refuse_rows
from jaxpp.errors import DataError
from jaxpp.machine import require_memory

_MOST_COEFFICIENTS = 4096  # Every sampler keeps a square matrix of them for each chain.
_BYTES_A_CELL = 32  # of the design, over all of its copies
_MOST_CODES = 10


def as_frame(table: Any, name: str) -> pd.DataFrame:
    """Accept a pandas or Polars frame or column, a mapping of columns, or a matrix, whose columns are x0, x1, ..."""
    if isinstance(table, pd.DataFrame):
        frame = table.reset_index(drop=True).rename(columns=str)
        for column in frame.columns[frame.columns.duplicated()][:1]:
            raise DataError(f"'{name}' has two columns named '{column}'. Rename one.")
        return frame
    if hasattr(table, "get_columns"):
        table = {column.name: column for column in table.get_columns()}
    elif not isinstance(table, Mapping):
        if as_array(table, name).ndim not in (1, 2):
            raise DataError(f"'{name}' must be a frame or a matrix, but has shape {np.shape(table)}.")
        if np.ndim(table) == 1:
            table = {column_name(table, "x0"): table}
        else:
            cells = np.asarray(table, dtype=object if isinstance(table, list | tuple) else None)
            table = {f"x{index}": column for index, column in enumerate(cells.T)}
    columns = {str(column): _as_series(values, str(column)) for column, values in table.items()}
    if len(lengths := {len(values) for values in columns.values()} - {1}) > 1:
        raise DataError(f"The columns of '{name}' have unequal lengths: {', '.join(map(str, sorted(lengths)))}.")
    rows = max(lengths, default=1)
    return pd.DataFrame(
        {
            key: values.iloc[np.arange(rows) % len(values)].array if rows else values[:0]
            for key, values in columns.items()
        }
    )


def _as_series(values: Any, name: str) -> pd.Series:
    if hasattr(values, "to_list") and not isinstance(values, pd.Series | pd.Index | pd.Categorical):  # Polars
        if (levels := getattr(values.dtype, "categories", None)) is not None and type(values.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(values.to_list(), list(levels)))
        return pd.Series(values.to_list())
    if np.ma.isMaskedArray(values) or hasattr(values, "device"):
        values = as_array(values, name)
    return pd.Series(np.atleast_1d(values) if np.ndim(values) == 0 else values).reset_index(drop=True).infer_objects()


def read_labels(values: Any, name: str) -> pd.Categorical:
    """Read a column of labels of any type. A categorical keeps its levels, and otherwise they are sorted."""
    if np.ndim(values) != 1:
        raise DataError(f"'{name}' must be a single column or list of labels, but has shape {np.shape(values)}.")
    column = _as_series(values, name)
    refuse_missing(column.isna().to_numpy(), name)
    labels = pd.Categorical(column)
    check_levels(tuple(labels.categories), name)
    return labels


@dataclass(frozen=True)
class Coding:
    """How columns become numbers. `levels` has None for a numeric column, else its levels, baseline first."""

    levels: dict[str, tuple[Any, ...] | None]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Coding":
        """Find the levels. Those of a categorical that no row has are left out."""
        levels: dict[str, Any] = {}
        for name, column in frame.items():
            refuse_missing(column.isna().to_numpy(), name)
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels[name] = tuple(column.cat.remove_unused_categories().cat.categories)
                continue
            text = np.array([isinstance(value, str) for value in column] if column.dtype.kind in "OUT" else [False])
            if text.any():
                fault = "mixes numbers and text"
                refuse_rows(text if text.mean() <= 0.5 else ~text, name, fault, CORRECT_ROWS, column)
            levels[name] = tuple(sorted(column.unique())) if text.any() else None
            if text.any() and len(levels[name]) > max(100, len(column) / 2):
                raise DataError(
                    f"'{name}' is text with {len(levels[name]):,} different values. Leave it out, or group them."
                )
        return cls(levels)

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return [name for column in self.levels for name in self.names_of(column)]

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return (rows, coefficients). Levels may also come as their indicators. Other columns are ignored."""
        parts = [np.empty((len(frame), 0))]
        for name, levels in self.levels.items():
            if name in frame and levels is not None:
                column = frame[name].astype(object)
                refuse_missing(column.isna().to_numpy(), name)
                known = f"The fitted levels are {', '.join(map(repr, levels))}."
                refuse_rows(
                    ~column.isin(levels).to_numpy(), name, "has a level that was not seen in fitting", known, column
                )
                parts.extend((column == level).to_numpy(float)[:, None] for level in levels[1:])
            elif all(each in frame for each in self.names_of(name)):
                parts.extend(_numbers(frame[each], each)[:, None] for each in self.names_of(name))
            else:
                raise DataError(
                    f"The covariate '{name}' is missing. The fit needs {', '.join(map(repr, self.levels))}."
                )
        return np.hstack(parts)

    def decode(self, design: np.ndarray) -> pd.DataFrame:
        """Invert `encode`."""
        columns: dict[str, Any] = {}
        for name, levels in self.levels.items():
            own, design = np.hsplit(design, [len(self.names_of(name))])
            numbers = (own @ np.arange(1, own.shape[1] + 1)).astype(int)
            columns[name] = own[:, 0] if levels is None else pd.Categorical.from_codes(numbers, pd.Index(levels))
        return pd.DataFrame(columns, index=range(len(design)))

    def read(self, query: object) -> np.ndarray:
        """Encode a query: a mapping, a row, a frame, or numbers in the order of `names`."""
        if isinstance(query, pd.Series) and query.name not in self.levels:
            query = query.to_dict()
        if isinstance(query, Mapping) or hasattr(query, "columns") or hasattr(query, "name"):
            return self.encode(as_frame(query, "covariates"))
        matrix = np.atleast_1d(as_numbers(query, "covariates"))
        matrix = matrix[:, None] if len(self.names) == 1 and matrix.ndim == 1 else np.atleast_2d(matrix)
        if matrix.ndim > 2 or matrix.shape[1] != len(self.names):
            raise DataError(f"covariates must be given by name, or as numbers for {', '.join(map(repr, self.names))}.")
        return matrix

    def check_size(self, rows: int) -> None:
        """Refuse a design that could not be held or fitted, before it is made."""
        count, largest = len(self.names), max(self.levels, key=lambda name: len(self.names_of(name)))
        levels = self.levels[largest]
        remedy = f"Leave out '{largest}', or group its {len(levels):,} levels." if levels else "Use fewer covariates."
        if count > _MOST_COEFFICIENTS:
            raise DataError(
                f"The covariates need {count:,} coefficients, and {_MOST_COEFFICIENTS:,} is the most. {remedy}"
            )
        require_memory(_BYTES_A_CELL * rows * count, f"{rows:,} rows with {count:,} coefficients", remedy)

    def check_rank(self, design: np.ndarray, where: str = "") -> None:
        """Refuse a column that the baseline, or the columns before it, would make up for exactly."""
        every = f"in all {len(design):,} rows{where}"
        for column, levels in self.levels.items():
            if levels is not None and len(levels) < 2:
                raise DataError(f"'{column}' is constant {every}, so it has no effect to estimate. Leave it out.")
        names, centred = self.names, design - design.mean(axis=0)
        for index in np.flatnonzero(np.ptp(design, axis=0) <= 1e-13 * np.abs(design).max(axis=0))[:1]:
            raise DataError(f"'{names[index]}' is constant {every}, so it has no effect to estimate. Leave it out.")
        triangle: Any = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
        for index in np.flatnonzero(np.pad(np.abs(np.diag(triangle)), (0, len(names) - len(triangle))) < 1e-6)[:1]:
            parts = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            others = ", ".join(repr(names[other]) for other in np.flatnonzero(np.abs(parts) > 1e-6))
            raise DataError(f"'{names[index]}' is collinear with {others} {every}. Leave one of them out.")

    def names_of(self, column: str) -> list[str]:
        """Name the coefficients of one covariate."""
        levels = self.levels[column]
        return [column] if levels is None else [f"{column}[{level}]" for level in levels[1:]]


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    refuse_missing(column.isna().to_numpy(), name)
    flags = column.dtype.kind == "b" or (
        column.dtype.kind == "O" and all(isinstance(x, bool | np.bool_) for x in column)
    )
    plain = flags or (column.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in column))
    return as_numbers(column.to_numpy(float) if plain else column.to_numpy(), name)


@dataclass(frozen=True, eq=False)
class Covariates:
    """A coding, the (units, coefficients) design of what was at risk, and the mean at which the baseline stands."""

    coding: Coding
    design: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, weights: np.ndarray | None = None, where: str = "") -> "Covariates":
        """Encode and check. `weights` are the rows' shares in the mean."""
        coding = Coding.of(frame)
        coding.check_size(len(frame))
        design = coding.encode(frame)
        for name, levels in coding.levels.items():
            if levels is None:
                check_codes(design[:, coding.names.index(name)], name)
            else:
                check_levels(levels, name)
        coding.check_rank(design, where)
        return cls(coding, design, np.average(design, axis=0, weights=weights))

    @property
    def centred(self) -> np.ndarray:
        return self.design - self.mean

    def notes(self) -> list[str]:
        """Point out numeric columns with a few whole numbers, which may be the codes of categories."""
        notes, names = [], self.coding.names
        for name in (name for name, levels in self.coding.levels.items() if levels is None):
            values = np.unique(self.design[:, names.index(name)])
            if 3 <= len(values) <= min(_MOST_CODES, len(self.design) / 3) and not np.any(values % 1):
                notes.append(
                    f"'{name}' is fitted as one slope over its {len(values)} values from {values[0]:g} to "
                    f"{values[-1]:g}. If they are codes of categories, make the column categorical."
                )
        return notes
