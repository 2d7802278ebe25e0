"""The contract for a model whose problem can take new events, or new values, in compiled code."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpp.models.protocols import WHICH_RESIMULATE, Model, Problem, State
from jaxpp.numerics.arrays import on_device
from jaxpp.numerics.arrivals import Cumulative, Watched
from jaxpp.numerics.random import Key


class Resimulates(Model[Problem, State]):
    """It is a dataclass of its arguments. A problem that can take new events has the data's exposure as `watched`."""

    _replaceable: ClassVar[tuple[str, ...]]  # the arguments that `with_values` can change, if they are numbers

    @abstractmethod
    def with_events(self, key: Key, problem: Problem, cumulative: Cumulative) -> Problem:
        """Draw the events of `arrivals`, and return their problem. Pure."""

    @abstractmethod
    def _with_fixed(self, problem: Problem, values: Mapping[str, Any]) -> Problem:
        """Take on values that have been checked. Pure."""

    def prepares_alike(self, problem: Problem) -> bool:
        """Whether `with_events` gives the posterior that `prepare` would, once the defaults are fixed."""
        return True

    def resimulate(self, key: Key, problem: Problem, intensity: Callable[[Array], ArrayLike]) -> Problem:
        problem = on_device(problem)
        watched = self._watched(problem)
        return self.with_events(key, problem, watched.cumulative(intensity, self._edges(problem)))

    def with_values(self, problem: Problem, **values: ArrayLike | tuple[ArrayLike, ...]) -> Problem:
        problem = on_device(problem)
        dtype = self._watched(problem).knots.dtype
        fixed = {name: each for name in self._replaceable if _is_numbers(each := getattr(self, name))}
        for name, value in values.items():
            if name not in fixed:
                raise ValueError(
                    f"This model does not fix {name!r} by a number, so it cannot take another value. It fixes "
                    f"{', '.join(map(repr, fixed)) or 'none'}, out of {', '.join(map(repr, self._replaceable))}."
                )
            if (shape := jnp.asarray(value).shape) != np.shape(fixed[name]):
                raise ValueError(
                    f"{name} must have the shape {np.shape(fixed[name])}, not {shape}. For many, use vmap."
                )
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                replace(self, **{name: np.asarray(value).tolist()})  # type: ignore[type-var]  # It checks the range.
        return self._with_fixed(problem, {name: jnp.asarray(value, dtype) for name, value in values.items()})

    def _edges(self, problem: Problem) -> Array | None:
        """Return the edges of any bins, which may be narrower than the cells on which an intensity is read. Pure."""
        return None

    def _watched(self, problem: Problem) -> Watched:
        if (watched := getattr(problem, "watched", None)) is None:
            raise TypeError(f"This problem cannot take new events or values in compiled code. {WHICH_RESIMULATE}")
        return watched


def _is_numbers(argument: object) -> bool:
    return all(isinstance(each, float | int) for each in (argument if isinstance(argument, tuple) else (argument,)))
