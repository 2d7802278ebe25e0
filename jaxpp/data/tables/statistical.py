"""Parquet, Stata and SAS files, which pandas reads. Their columns come with types."""

import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpp.data.tables.source import check_cells, import_extra
from jaxpp.errors import DataError

_SAS_DATE = re.compile(r"DATE|YYMMDD|MMDDYY|DDMMYY|[EB]8601DA|IS8601DA")
_SAS_DATETIME = re.compile(r"DATETIME|[EB]8601DT|IS8601DT")


def read(content: bytes | str, name: str, encoding: str | None) -> pd.DataFrame | None:
    """Return None for a file of another format."""
    for kind, (signature, reader) in _FORMATS.items():
        if isinstance(content, bytes) and re.match(signature, content, re.DOTALL):
            try:
                frame = reader(content, name, encoding)
            except (DataError, MemoryError):
                raise
            except Exception as error:  # These readers report damage by errors of many kinds.
                raise DataError(f"{name} starts as a {kind} file does, but cannot be read ({error}).") from None
            frame = frame.reset_index(drop=not any(frame.index.names))
            return pd.DataFrame({str(label): _plain(column) for label, column in frame.items()})
    return None


def _parquet(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    facts = import_extra("pyarrow.parquet", "parquet", name).read_metadata(io.BytesIO(content))
    unpacked = sum(facts.row_group(index).total_byte_size for index in range(facts.num_row_groups))
    check_cells(max(facts.num_rows * facts.num_columns, unpacked // 8), name)
    return pd.read_parquet(io.BytesIO(content), read_dictionary=facts.schema.names)  # Repeated text is held once.


def _stata(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    frame = pd.read_stata(io.BytesIO(content))
    check_cells(frame.size, name)
    return frame


def _sas(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    with pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer", iterator=True) as reader:
        check_cells(reader.row_count * max(reader.column_count, reader.row_length // 8), name)
        return reader.read()


def _sas_transport(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    """pandas leaves its dates as numbers, and reads 0 as 16^-65."""
    with pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding or "cp1252", iterator=True) as reader:
        frame, fields = reader.read(), reader.fields
    for label, field in zip(frame.columns, fields, strict=True):
        if frame[label].dtype.kind == "f":
            frame[label] = frame[label].mask(frame[label].abs() < 1e-78, 0)
            for form, unit in ((_SAS_DATE, "D"), (_SAS_DATETIME, "s")):
                if form.fullmatch(field["nform"].decode()):
                    frame[label] = pd.to_datetime(frame[label], unit=unit, origin="1960-01-01")
    return frame


def _plain(column: pd.Series) -> pd.Series:
    """Return numbers, truth values and times in NumPy's types, and all else as text. Levels keep their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind in "Mm":
        return column if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) else pd.Series(column.to_list())
    if column.dtype.kind == "f" or (column.dtype.kind in "iub" and column.isna().any()):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "iub":
        return column.astype(bool if column.dtype.kind == "b" else np.int64)
    return column.astype(object).map(str).mask(column.isna(), "").astype(object)


# Each format's first bytes, and its reader.
_FORMATS: dict[str, tuple[bytes, Callable[[bytes, str, str | None], pd.DataFrame]]] = {
    "Parquet": (rb"PAR1[\x00-\x08\x15]", _parquet),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", _stata),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", _sas),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", _sas_transport),
}
