"""The one type that carries whatever a fit has to tell its user."""

import enum
from collections.abc import Iterable
from html import escape
from typing import NamedTuple


class Kind(enum.Flag):
    """Where a note is shown."""

    REMARK = enum.auto()  # under the summary
    CAUTION = enum.auto()  # as a `UserWarning`, about the data or the model
    TROUBLE = enum.auto()  # as a `ConvergenceWarning`, about the run
    MISFIT = REMARK | CAUTION


class Note(NamedTuple):
    text: str
    kind: Kind = Kind.REMARK
    assumes_poisson: bool = False  # If so, a fit under another likelihood leaves it out.


def texts(notes: Iterable[Note], kind: Kind) -> list[str]:
    """Return those that are shown in this way."""
    return [note.text for note in notes if note.kind & kind]


def as_html(remarks: Iterable[str]) -> str:
    """Give each a paragraph, for a notebook."""
    return "".join(f"<p>{escape(remark)}</p>" for remark in remarks)


def under(notes: Iterable[Note], *, is_poisson: bool) -> list[Note]:
    """Keep those that hold for a fit's likelihood."""
    return [note for note in notes if is_poisson or not note.assumes_poisson]
