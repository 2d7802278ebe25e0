"""A part of a model whose hyperparameters are each fixed by a number or learned under a prior."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from jaxpp.numerics.either import AnyArray, namespace
from jaxpp.numerics.priors import Hyperparameter, is_learned

Value = Any  # A hyperparameter's field holds a number or a prior, until `at` puts a value there.


class Learnable:
    """The base of a frozen dataclass that is a pytree. Its formulas read each hyperparameter from its own field."""

    hyperparameters: ClassVar[tuple[str, ...]] = ()  # the names of those fields. One may hold a tuple of them.

    @property
    def priors(self) -> tuple[Hyperparameter, ...]:
        """All the hyperparameters in order, fixed ones included."""
        return tuple(each for name in self.hyperparameters for each in self._group(name))

    def at(self, values: Iterable[AnyArray]) -> Self:
        """Return a copy that has these values in place of its `priors`."""
        remaining, changes = iter(values), {}
        for name in self.hyperparameters:
            group = tuple(next(remaining) for _ in self._group(name))
            changes[name] = group if isinstance(getattr(self, name), tuple) else group[0]
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def learned(self, at_values: Self) -> dict[str, AnyArray]:
        """Read by name the values of the hyperparameters that this one learns."""
        return {name: at_values._value(name) for name in self.hyperparameters if self._learns(name)}

    def fixed(self) -> dict[str, AnyArray]:
        """Return the others by name."""
        return {name: self._value(name) for name in self.hyperparameters if not self._learns(name)}

    def _group(self, name: str) -> tuple[Value, ...]:
        return value if isinstance(value := getattr(self, name), tuple) else (value,)

    def _learns(self, name: str) -> bool:
        return any(map(is_learned, self._group(name)))

    def _value(self, name: str) -> AnyArray:
        group = self._group(name)
        return group[0] if len(group) == 1 else namespace(*group).stack(group, axis=-1)
