"""Getting the bytes of a file, and the text that they spell."""

import codecs
import gzip
import importlib
import io
import os
import re
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxpp.data.values import warn
from jaxpp.errors import DataError

LIMIT = 500_000_000  # bytes
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", *(f"cp{page}" for page in (*range(1253, 1259), 874, 932, 949, 950)), "gbk"]
_SETTLE = "--encoding (in Python, encoding=)"


def fetch(source: object) -> tuple[str, bytes | str]:
    """Return a name for messages, and the content of a path, an open file, or for "-" standard input.

    Gzipped content is unpacked.
    """
    name, content = _as_stored(source)
    if isinstance(content, str) or not content.startswith(b"\x1f\x8b"):
        return name, content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            return name, _limited(file, f"Unpacked, {name}")
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{name} is gzipped, but damaged or cut short ({error}). Get the file again.") from None


def _as_stored(source: Any) -> tuple[str, bytes | str]:
    if isinstance(source, str) and source == "-":
        return "standard input", _limited(getattr(sys.stdin, "buffer", sys.stdin), "standard input")
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the table"))
        return name, _limited(source, name)
    path = Path(source).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, str(path))
            return str(path), _limited(file, str(path))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.") from None


def check_size(size: int, name: str) -> None:
    """Refuse what would take minutes and many gigabytes to read."""
    if size > LIMIT:
        raise DataError(
            f"{name} is over the size limit of {LIMIT / 1e6:,.0f} MB. Save only the columns that you need, or load "
            "them in Python and pass the arrays to jaxpp."
        )


def check_cells(count: int, name: str) -> None:
    """Apply the limit to a compressed or binary table, at the eight bytes that each of its cells is going to take."""
    check_size(8 * count, f"Unpacked, {name}")


def import_extra(module: str, extra: str, name: str) -> Any:
    """Import the library that a format needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {name} needs {module.partition('.')[0]}, which is not installed. In your clone of jaxpp, run: "
            f'pip install ".[{extra}]"'
        ) from None


def decode(content: bytes | str, name: str, encoding: str | None, wanted: Sequence[str]) -> str:
    """Return text whose lines end in a line feed. The `wanted` column names help to tell code pages apart."""
    if isinstance(content, bytes):
        try:
            content = content.decode(encoding or _encoding(content, name, wanted))
        except LookupError:
            raise ValueError(f"'{encoding}' is not an encoding. Try utf-8, utf-16 or cp1252.") from None
        except UnicodeError as error:
            raise DataError(
                f"{name} is cut short or in another encoding ({error}). Name that with {_SETTLE}."
            ) from None
    if "\0" in content:
        raise _not_text(name)
    text = content.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _limited(file: Any, name: str) -> Any:
    parts, size = [], 0
    while part := file.read(1 << 24):
        check_size(size := size + len(part), name)
        parts.append(part)
    return part.join(parts)


def _encoding(content: bytes, name: str, wanted: Sequence[str]) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" in start:  # In UTF-16, every other byte of digits and separators is 0.
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(odd - even) < len(start) / 8:
            raise _not_text(name)
        return "utf-16-le" if odd > even else "utf-16-be"
    if _spelled(content, "utf-8") is not None:
        return "utf-8"
    damaged = content.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", damaged)) > 2 * damaged.count("\ufffd"):
        line = damaged.count("\n", 0, damaged.index("\ufffd")) + 1
        raise DataError(f"{name} is UTF-8 but for line {line}, counting from 1. Retype that line, or give {_SETTLE}.")
    page = _code_page(content, name, wanted)
    example = re.search(r"\w*[^\0-\x7f]\w*", content.decode(page))
    warn(
        f"{name} is not UTF-8, so it was read as {page}, which gives '{example and example[0][:30]}'. "
        f"If that is misspelt, name the encoding with {_SETTLE}."
    )
    return page


def _code_page(content: bytes, name: str, wanted: Sequence[str]) -> str:
    """No file says which code page it is in. Take the most plausible, and the commonest among equals."""
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\n\r,;\t]{0,40}[\x80-\xff][^\n\r,;\t]*", content[:200_000])[:200])
    spellings = {
        page: text.casefold() for page in _CODE_PAGES if (text := _spelled(content[:200_000], page, whole=False))
    }
    hits = {page: sum(each.strip().casefold() in text for each in wanted) for page, text in spellings.items()}
    pages = [page for page in hits if hits[page] == max(hits.values())]
    if not pages:
        raise _not_text(name)
    western = "cp1252" in pages and not re.search(
        rb"[\x80-\xff]{3}|[\xa3\xb3\xb9\xbc\xbe\xbf\x9f][a-z\xe0-\xff]", words
    )
    guess = None if western else from_bytes(words, cp_isolation=pages, threshold=1).best()
    return pages[0] if guess is None else guess.encoding


def _spelled(content: bytes, encoding: str, *, whole: bool = True) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, whole)
    except UnicodeError:
        return None


def _not_text(name: str) -> DataError:
    return DataError(f"{name} is neither text nor a workbook, nor in another format that jaxpp reads. Save it as CSV.")
