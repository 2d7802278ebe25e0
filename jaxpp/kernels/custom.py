"""A kernel that a user wrote, in their own units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form, product
from jaxpp.numerics.static import Static
from jaxpp.numerics.trees import as_pytree


class UserKernel(Protocol):
    """What a user writes. A kernel that takes covariates has `z` and `theta` as further arguments of both."""

    @property
    def value(self) -> Callable[..., Array]:
        """Takes a place `x` and an atom `v`."""
        ...

    @property
    def integral(self) -> Callable[..., Array]:
        """Takes the `lower` and `upper` corner of a box, and an atom `v`."""
        ...


@as_pytree
@dataclass(frozen=True)
class Custom(Form):
    """Calls the user's functions for one place and one atom: numbers on a line, vectors in space.

    If the kernel takes theta, an event's or a spell's covariates follow its coordinates, in the user's units.
    """

    origin: Array  # (axes,) the user's coordinates of position 0
    source: Static[UserKernel] = field(metadata={"static": True})
    on_line: bool = field(metadata={"static": True})

    separable = False

    def value(self, x: Array, v: Array) -> Array:
        return self._call(self.source.inner.value, x, v) / product(self.stretch)

    def integral(self, lower: Array, upper: Array, v: Array) -> Array:
        return self._call(self.source.inner.integral, lower, upper, v)

    def _call(self, function: Callable[..., Array], *coordinates: Array) -> Array:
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
