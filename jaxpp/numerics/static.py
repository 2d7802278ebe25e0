"""Carrying a user's object into compiled code."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Inner = TypeVar("Inner")


@dataclass(frozen=True, eq=False)
class Static(Generic[Inner]):
    """Makes any object hashable, so that compiled code can be keyed on it.

    Its methods may read its attributes, so code is shared only between equal, frozen dataclasses.
    """

    inner: Inner

    def _identity(self) -> object:
        try:
            hash(self.inner)
        except TypeError:
            return id(self)
        frozen = getattr(getattr(self.inner, "__dataclass_params__", None), "frozen", False)
        return (type(self.inner), self.inner) if frozen else id(self)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity() == other._identity()
