"""A sum of kernels on a grid over the unit interval or square, with gradients that are quick on a CPU."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.kernels.form import Form
from jaxpp.kernels.smooth import Normal
from jaxpp.numerics.arrays import dot, fusion_barrier, sum_first_axis


def intensity_on_grid(lines: list[Array], kernel: Form, atoms: Array) -> Callable[[Form, Array, Array], Array]:
    """Return a function of the kernel, the atoms and the weights. A kernel that is not smooth stays where it is."""
    if not kernel.positive:
        values = fusion_barrier(kernel.value(lines[0][None, :, None], atoms[:, None]))
        return lambda _, __, weights: dot(values, weights)

    def on_grid(kernel: Form, atoms: Array, weights: Array) -> Array:
        if isinstance(kernel, Normal) and len(lines) == 1:
            return _normals_on_line(lines[0], kernel.spread(0), atoms[0], weights)
        factors = [_factors(axis, kernel, line, atoms[axis]) for axis, line in enumerate(lines)]
        return dot(factors[0], weights) if len(lines) == 1 else dot(factors[0] * weights, factors[1].T)

    return on_grid


@jax.custom_vjp
def _normals_on_line(line: Array, spread: Array, places: Array, weights: Array) -> Array:
    """A sum of normal densities. One product, for three moments, gives all of its gradients."""
    return _normals_forth(line, spread, places, weights)[0]


def _normals_forth(line: Array, spread: Array, places: Array, weights: Array) -> tuple[Array, tuple[Array, ...]]:
    bells = jnp.exp((line[:, None] - places) ** 2 * (-0.5 / spread**2))
    height = 1 / (math.sqrt(2 * math.pi) * spread)
    return height * dot(bells, weights), (line, spread, places, weights, bells, height)


def _normals_back(saved: tuple[Array, ...], cotangent: Array) -> tuple[Array, ...]:
    line, spread, places, weights, bells, height = saved
    x, v = line - 0.5, places - 0.5
    zeroth, first, second = dot(height * cotangent * jnp.stack([jnp.ones_like(x), x, x**2]), bells)
    squares = (second - 2 * v * first + v**2 * zeroth) / spread**2
    return (
        jnp.zeros_like(line),
        dot(weights, squares - zeroth) / spread,
        weights * (first - v * zeroth) / spread**2,
        zeroth,
    )


_normals_on_line.defvjp(_normals_forth, _normals_back)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _factors(axis: int, kernel: Form, line: Array, places: Array) -> Array:
    """One axis's (nodes, atoms) factors. Their gradient is summed by products, which outrun reductions."""
    return kernel.factor(axis, line[:, None], places)


def _factors_back(axis: int, saved: tuple[Form, Array, Array], cotangent: Array) -> tuple[Form, Array, Array]:
    kernel, line, places = saved
    slope = jax.linearize(lambda width, v: kernel.at_width(width).factor(axis, line[:, None], v), kernel.width, places)[
        1
    ]
    one, zero = jnp.ones_like(kernel.width), jnp.zeros_like(places)
    ones = jnp.ones_like(line) + 0 * kernel.width  # Under vmap, a shared vector would have the factors transposed.
    by_width, by_place = (dot(ones, cotangent * slope(*change)) for change in ((one, zero), (0 * one, zero + 1)))
    return jax.tree.map(jnp.zeros_like, kernel).at_width(sum_first_axis(by_width)), jnp.zeros_like(line), by_place


_factors.defvjp(lambda axis, *arguments: (_factors(axis, *arguments), arguments), _factors_back)
