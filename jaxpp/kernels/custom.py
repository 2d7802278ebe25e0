"""A kernel that a user wrote, in their own units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxpp.kernels.form import Form, product


@register_dataclass
@dataclass(frozen=True)
class Custom(Form):
    """Calls the user's functions for one place and one atom: numbers on a line, vectors in space.

    If the kernel takes theta, an event's or a spell's covariates follow its coordinates, in the user's units.
    """

    origin: Any
    source: Any = field(metadata={"static": True})  # has the user's object as `inner`
    on_line: bool = field(metadata={"static": True})

    separable = False

    def value(self, x: Array, v: Array) -> Array:
        return self._call(self.source.inner.value, x, v) / product(self.stretch)

    def integral(self, lower: Array, upper: Array, v: Array) -> Array:
        return self._call(self.source.inner.integral, lower, upper, v)

    def _call(self, function: Callable[..., Any], *coordinates: Array) -> Array:
        axes = len(self.stretch)

        def one(theta: Array, *places: Array) -> Array:
            arguments = [self.origin + place[:axes] / self.stretch for place in places]
            arguments = [argument[0] for argument in arguments] if self.on_line else arguments
            result = function(*arguments) if self.theta is None else function(*arguments, places[0][axes:], theta)
            return jnp.asarray(result, places[-1].dtype).reshape(())

        arrays = coordinates[-1] if self.theta is None else self.theta, *coordinates
        shape = jnp.broadcast_shapes(*(array.shape[1:] for array in arrays))
        flat = [jnp.stack([jnp.broadcast_to(row, shape).ravel() for row in array]) for array in arrays]
        return jax.vmap(one, in_axes=1)(*flat).reshape(shape)
