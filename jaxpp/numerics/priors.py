"""Hyperparameters that are fixed by a number or learned under a NumPyro distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.numerics.trees import as_pytree

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
    from typing_extensions import TypeIs


class Distribution(Protocol):
    """A NumPyro distribution, or one of the default priors here."""

    @property
    def support(self) -> "Constraint": ...

    def shape(self) -> tuple[int, ...]: ...

    def sample(self, key: Array, shape: tuple[int, ...], /) -> Array: ...

    def log_prob(self, value: Array, /) -> Array: ...


Hyperparameter = float | Distribution  # Both are pytrees, so both travel in a problem.


@as_pytree
@dataclass(frozen=True)
class ShiftedLogNormal:
    """The default priors' family: `floor` plus a log-normal.

    NumPyro orders a distribution's arrays differently in each process, which would defeat the compilation cache.
    """

    location: float
    spread: float
    floor: float = 0.0

    @property
    def support(self) -> "Constraint":
        return _above(self.floor)

    def shape(self) -> tuple[int, ...]:
        return ()

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.floor + jnp.exp(self.location + self.spread * jax.random.normal(key, shape))

    def log_prob(self, value: Array) -> Array:
        log_excess = jnp.log(value - self.floor)
        return (
            -(((log_excess - self.location) / self.spread) ** 2 + jnp.log(2 * jnp.pi * self.spread**2)) / 2 - log_excess
        )


@as_pytree
@dataclass(frozen=True)
class ShiftedGamma:
    """`floor` plus a gamma of shape 2: the default where a long upper tail would be costly."""

    mean: float
    floor: float = 0.0

    @property
    def support(self) -> "Constraint":
        return _above(self.floor)

    def shape(self) -> tuple[int, ...]:
        return ()

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.floor + self.mean * jax.random.exponential(key, (2, *shape)).mean(axis=0)

    def log_prob(self, value: Array) -> Array:
        excess = 2 * (value - self.floor) / self.mean
        return jnp.log(2 * excess / self.mean) - excess


@as_pytree
@dataclass(frozen=True)
class Exponential:
    """The default where a value near 0 must stay plausible."""

    mean: float

    @property
    def support(self) -> "Constraint":
        return _above(0.0)

    def shape(self) -> tuple[int, ...]:
        return ()

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * jax.random.exponential(key, shape)

    def log_prob(self, value: Array) -> Array:
        return -value / self.mean - jnp.log(self.mean)


def _above(floor: float) -> "Constraint":
    from numpyro.distributions import constraints

    return constraints.greater_than(floor)


def is_learned(hyperparameter: object) -> "TypeIs[Distribution]":
    """Tell a prior from a fixed value."""
    return hasattr(hyperparameter, "log_prob")


def constrain(hyperparameters: Sequence[Hyperparameter], free: Array) -> tuple[Array, Array]:
    """Map one unconstrained coordinate per learned hyperparameter to all the values and the log prior of `free`."""
    from numpyro.distributions import biject_to

    values, log_prior, coordinates = [], jnp.zeros((), free.dtype), iter(free)
    for hyperparameter in hyperparameters:
        if not is_learned(hyperparameter):
            values.append(jnp.asarray(hyperparameter, free.dtype))
        else:
            coordinate, transform = next(coordinates), biject_to(hyperparameter.support)
            value = transform(coordinate)
            density = hyperparameter.log_prob(value) + transform.log_abs_det_jacobian(coordinate, value)
            log_prior += density.astype(free.dtype)
            values.append(jnp.asarray(value, free.dtype))
    return jnp.stack(values), log_prior


def fixed_by_name(names: Sequence[str], hyperparameters: Sequence[Hyperparameter]) -> dict[str, float]:
    """Return the values of those hyperparameters that are fixed."""
    return {name: value for name, value in zip(names, hyperparameters, strict=True) if not is_learned(value)}


def learned_by_name(names: Sequence[str], hyperparameters: Sequence[Hyperparameter], free: Array) -> dict[str, Array]:
    """Return the values of those hyperparameters that are learned."""
    named = zip(names, hyperparameters, constrain(hyperparameters, free)[0], strict=True)
    return {name: value for name, hyperparameter, value in named if is_learned(hyperparameter)}
