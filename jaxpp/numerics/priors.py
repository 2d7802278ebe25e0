"""Hyperparameters that are fixed by a number or learned under a NumPyro distribution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.numerics.trees import as_pytree

if TYPE_CHECKING:
    from numpyro.distributions.constraints import Constraint
    from typing_extensions import TypeIs

Values = TypeVar("Values", Array, np.ndarray)


class Distribution(Protocol):
    """A NumPyro distribution, or one of the default priors here."""

    @property
    def support(self) -> "Constraint": ...

    def shape(self) -> tuple[int, ...]: ...

    def sample(self, key: Array, shape: tuple[int, ...], /) -> Array: ...

    def log_prob(self, value: Array, /) -> Array: ...


Hyperparameter = float | Distribution  # Both are pytrees, so both travel in a problem.


class DefaultPrior(ABC):
    """A prior on the numbers above a floor, whose unconstrained coordinate is the log of the excess over that floor.

    `Normal` alone has no floor. A fit under these needs nothing of NumPyro, which takes a while to import.
    """

    floor: float

    @property
    def support(self) -> "Constraint":
        from numpyro.distributions import constraints

        return constraints.greater_than(self.floor)

    def shape(self) -> tuple[int, ...]:
        return ()

    def log_prob(self, value: Array) -> Array:
        free = self.free_of(value)
        return self.log_density_of_free(free, jnp) - free

    def value_of(self, free: Values, numpy: ModuleType) -> Values:
        """Return the value at an unconstrained coordinate, with either `numpy` or `jax.numpy`."""
        return self.floor + numpy.exp(free)

    def free_of(self, value: Array) -> Array:
        """Invert `value_of`."""
        return jnp.log(value - self.floor)

    @abstractmethod
    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        """Return the log density of the unconstrained coordinate, with either `numpy` or `jax.numpy`."""


@as_pytree
@dataclass(frozen=True)
class ShiftedLogNormal(DefaultPrior):
    """The default priors' family: `floor` plus a log-normal.

    NumPyro orders a distribution's arrays differently in each process, which would defeat the compilation cache.
    """

    location: float
    spread: float
    floor: float = 0.0

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.floor + jnp.exp(self.location + self.spread * jax.random.normal(key, shape))

    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        return _normal_log_density(free, self.location, self.spread, numpy)


@as_pytree
@dataclass(frozen=True)
class ShiftedGamma(DefaultPrior):
    """`floor` plus a gamma of shape 2: the default where a long upper tail would be costly."""

    mean: float
    floor: float = 0.0

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.floor + self.mean * jax.random.exponential(key, (2, *shape)).mean(axis=0)

    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        standard = free + numpy.log(2 / self.mean)
        return 2 * standard - numpy.exp(standard)


@as_pytree
@dataclass(frozen=True)
class Exponential(DefaultPrior):
    """The default where a value near 0 must stay plausible."""

    mean: float
    floor = 0.0

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean * jax.random.exponential(key, shape)

    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        standard = free - numpy.log(self.mean)
        return standard - numpy.exp(standard)

    def log_prob(self, value: Array) -> Array:
        return -value / self.mean - jnp.log(self.mean)


@as_pytree
@dataclass(frozen=True)
class SquaredExponential(DefaultPrior):
    """The same for a variance: its root is exponential, with this mean."""

    mean_root: float
    floor = 0.0

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return (self.mean_root * jax.random.exponential(key, shape)) ** 2

    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        return Exponential(self.mean_root).log_density_of_free(free / 2, numpy) - np.log(2)


@as_pytree
@dataclass(frozen=True)
class Normal(DefaultPrior):
    """The default for a number of either sign, which is its own unconstrained coordinate."""

    mean: float
    sd: float
    floor = -np.inf

    @property
    def support(self) -> "Constraint":
        from numpyro.distributions import constraints

        return constraints.real

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.mean + self.sd * jax.random.normal(key, shape)

    def log_prob(self, value: Array) -> Array:
        return self.log_density_of_free(value, jnp)

    def value_of(self, free: Values, numpy: ModuleType) -> Values:
        return free

    def free_of(self, value: Array) -> Array:
        return value

    def log_density_of_free(self, free: Values, numpy: ModuleType) -> Values:
        return _normal_log_density(free, self.mean, self.sd, numpy)


def _normal_log_density(x: Values, mean: float, sd: float, numpy: ModuleType) -> Values:
    return -(((x - mean) / sd) ** 2 + numpy.log(2 * numpy.pi * sd**2)) / 2


def is_learned(hyperparameter: object) -> "TypeIs[Distribution]":
    """Tell a prior from a fixed value."""
    return hasattr(hyperparameter, "log_prob")


def constrain(hyperparameters: Sequence[Hyperparameter], free: Array) -> tuple[Array, Array]:
    """Map one unconstrained coordinate per learned hyperparameter to all the values and the log prior of `free`."""
    values, log_prior, coordinates = [], jnp.zeros((), free.dtype), iter(free)
    for hyperparameter in hyperparameters:
        if not is_learned(hyperparameter):
            values.append(jnp.asarray(hyperparameter, free.dtype))
        else:
            value, density = constrain_one(hyperparameter, next(coordinates))
            log_prior += density.astype(free.dtype)
            values.append(jnp.asarray(value, free.dtype))
    return jnp.stack(values), log_prior


def constrain_one(prior: Distribution, free: Array) -> tuple[Array, Array]:
    """Return the value at an unconstrained coordinate, and that coordinate's log density."""
    if isinstance(prior, DefaultPrior):
        return prior.value_of(free, jnp), prior.log_density_of_free(free, jnp)
    from numpyro.distributions import biject_to

    transform = biject_to(prior.support)
    value = transform(free)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)


def unconstrain_one(prior: Distribution, value: Array) -> Array:
    """Return a value's unconstrained coordinate. Outside the prior's support it is NaN."""
    if isinstance(prior, DefaultPrior):
        return prior.free_of(value)
    from numpyro.distributions import biject_to

    return jnp.where(prior.support(value), biject_to(prior.support).inv(value), jnp.nan).astype(value.dtype)


def fixed_by_name(names: Sequence[str], hyperparameters: Sequence[Hyperparameter]) -> dict[str, float]:
    """Return the values of those hyperparameters that are fixed."""
    return {name: value for name, value in zip(names, hyperparameters, strict=True) if not is_learned(value)}


def learned_by_name(names: Sequence[str], hyperparameters: Sequence[Hyperparameter], free: Array) -> dict[str, Array]:
    """Return the values of those hyperparameters that are learned."""
    named = zip(names, hyperparameters, constrain(hyperparameters, free)[0], strict=True)
    return {name: value for name, hyperparameter, value in named if is_learned(hyperparameter)}
