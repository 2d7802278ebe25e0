"""Recurrences whose state is a pair of numbers, such as a value and its slope, along the first axis.

Vectors and matrices are tuples of arrays, one an entry, so that their arithmetic runs along the chains. On a CPU each
recurrence is a loop, and on an accelerator a scan of logarithmic depth.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.numerics.forms import by_device
from jaxpp.numerics.recurrences import compose_all

Tree = TypeVar("Tree")


class Pair(NamedTuple):
    first: Array
    second: Array


class Matrix(NamedTuple):
    """The rows are (a, b) and (c, d)."""

    a: Array
    b: Array
    c: Array
    d: Array

    def __matmul__(self, other: "Matrix") -> "Matrix":
        left, right = self.apply(Pair(other.a, other.c)), self.apply(Pair(other.b, other.d))
        return Matrix(left.first, right.first, left.second, right.second)

    def apply(self, pair: Pair) -> Pair:
        return Pair(self.a * pair.first + self.b * pair.second, self.c * pair.first + self.d * pair.second)

    @property
    def transposed(self) -> "Matrix":
        return Matrix(self.a, self.c, self.b, self.d)

    @property
    def determinant(self) -> Array:
        return self.a * self.d - self.b * self.c

    @property
    def inverse(self) -> "Matrix":
        scale = 1 / self.determinant
        return Matrix(scale * self.d, -scale * self.b, -scale * self.c, scale * self.a)

    def identity_plus(self, sign: int = 1) -> "Matrix":
        return Matrix(1 + sign * self.a, sign * self.b, sign * self.c, 1 + sign * self.d)


def add(left: Tree, right: Tree) -> Tree:
    """Add two pairs, or two matrices."""
    return jax.tree.map(jnp.add, left, right)


def subtract(left: Tree, right: Tree) -> Tree:
    """Subtract two pairs, or two matrices."""
    return jax.tree.map(jnp.subtract, left, right)


def each(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """Apply a function to every entry's array."""
    return jax.tree.map(function, tree)


def autoregress_pairs(coupling: Matrix, noise: Pair, *, closed: bool) -> tuple[Pair, Array | float]:
    """Solve s[k] = coupling[k] s[k - 1] + noise[k]. Before the first row, s is 0, or if `closed` the last row's.

    Also returns the determinant of that system of equations.
    """

    def compose(earlier: tuple[Matrix, Pair], later: tuple[Matrix, Pair]) -> tuple[Matrix, Pair]:
        return later[0] @ earlier[0], add(later[0].apply(earlier[1]), later[1])

    products, states = _compositions(compose, (coupling, noise), identity=(1, 0, 0, 1, 0, 0))
    if not closed:
        return states, 1.0
    whole_turn, reached = each(lambda values: values[-1], (products, states))
    unreturned = whole_turn.identity_plus(-1)
    return add(states, products.apply(unreturned.inverse.apply(reached))), unreturned.determinant


def riccati(transition: Matrix, covariance: Matrix, gained: Matrix) -> Matrix:
    """Solve J[k] = transition[k]' (J[k - 1]^-1 + covariance[k])^-1 transition[k] + gained[k], from J = 0.

    This is how the information about a state passes from one observation to the next, in a Kalman filter.
    """
    Step = tuple[Matrix, Matrix, Matrix]

    def compose(earlier: Step, later: Step) -> Step:
        (move, spread, known), (later_move, later_spread, later_known) = earlier, later
        shrink = (later_spread @ known).identity_plus().inverse
        return (
            move @ shrink @ later_move,
            add(spread, move @ shrink @ later_spread @ move.transposed),
            add(later_known, later_move.transposed @ known @ shrink @ later_move),
        )

    return _compositions(compose, (transition, covariance, gained), identity=(1, 0, 0, 1, *[0] * 8))[2]


def _compositions(compose: Callable[[Tree, Tree], Tree], maps: Tree, identity: tuple[float, ...]) -> Tree:
    """Compose each row's map with all before it. JAX drops the parts of the result that are not used."""
    leaves, structure = jax.tree.flatten(maps)
    unflatten = functools.partial(jax.tree.unflatten, structure)

    def compose_leaves(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(jax.tree.leaves(compose(unflatten(earlier), unflatten(later))))

    def in_turn(rows: tuple[Array, ...]) -> tuple[Array, ...]:
        start = tuple(jnp.full((), entry, rows[0].dtype) for entry in identity)
        return lax.scan(lambda earlier, later: (compose_leaves(earlier, later),) * 2, start, rows)[1]

    return unflatten(
        by_device(tuple(leaves), cpu=in_turn, accelerator=lambda rows: compose_all(compose_leaves, rows, identity))
    )
