"""What the samplers `near_normal`, `chees` and `nuts` ask of a posterior.

It has a few *free* coordinates, which are hyperparameters on an unconstrained scale. Given those, its many *white*
coordinates are roughly standard normal. How roughly decides the speed, and never the result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxpp.mcmc.crank_nicolson import Moments
from jaxpp.numerics import random


class Target(Protocol):
    @property
    def moments(self) -> Moments:
        """Of the free coordinates."""

    @property
    def scatter(self) -> Any:
        """A pytree in the shape of the white coordinates, with the sd of each at a chain's start.

        Its first array has the coordinates that mix most slowly.
        """

    @property
    def least_sd(self) -> Array:
        """A guess at how narrow the posterior could be in any coordinate, if they were badly chosen."""

    def given(self, free: Array) -> Callable[[Any], tuple[Array, Any]]:
        """Do the work that depends on the free coordinates alone, and return a function of the white ones.

        That gives the log of the posterior density over a standard normal's in the white coordinates, up to a
        constant. It also gives the point's *value*, which is whatever the model wants to know of it.
        """


class Point(NamedTuple):
    white: Any  # a pytree
    free: Array  # (learned,)
    log_ratio: Array  # () the first result of `Target.given`, or minus infinity until the point has been evaluated
    value: Any  # the second


def normal_like(key: random.Key, like: Any) -> Any:
    """Draw standard normals in the shape of a pytree."""
    leaves, tree = jax.tree.flatten(like)
    normals = [
        random.to_normal(random.uniform(own_key, leaf.size, leaf.dtype)).reshape(leaf.shape)
        for own_key, leaf in zip(random.split(key, len(leaves)), leaves, strict=True)
    ]
    return jax.tree.unflatten(tree, normals)


def scattered(key: random.Key, target: Target) -> Any:
    """Draw white coordinates for a chain to start from."""
    return jax.tree.map(lambda sd, noise: sd * noise, target.scatter, normal_like(key, target.scatter))
