"""Kernels and quadratures written from their definitions, which feed the oracle for tiny mixtures."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import shapely
from numpyro import distributions
from scipy import stats

import jaxpp as pp
from jaxpp import kernels
from tests.checks import Z
from tests.oracle import exact_mixture

TIMES = np.array([2.0, 2.9, 3.1, 3.15, 5.2, 8.7, 9.4])
XY = np.array([[0.2, 1.1], [0.5, 1.3], [0.55, 1.2], [2.4, 2.8], [2.9, 1.1], [1.6, 2.95]])
BOX = [(0, 3), (1, 3)]
HOLED = shapely.Polygon([(0, 1), (3, 1), (3, 2.2), (2.4, 3), (1.2, 3), (0, 1.9)], [[(1, 1.3), (2.2, 1.5), (1.5, 2.3)]])
MASS, SCALE = 2.5, 1.5


class Laplace:
    """A user's kernel."""

    def value(self, x, v):
        return jnp.exp(-jnp.abs(x - v).sum() / 0.7)

    def integral(self, lower, upper, v):
        def primitive(x):
            return 0.7 * jnp.sign(x - v) * (1 - jnp.exp(-jnp.abs(x - v) / 0.7))

        return jnp.prod(primitive(upper) - primitive(lower))


class Case(NamedTuple):
    data: Any
    kernel: Any
    factor: Any  # of one axis, as a function of (x, v, axis)
    nodes: Any  # (nodes, axes) atoms
    weights: Any  # their probabilities under the base
    options: Any = None

    def model(self, **options):
        return pp.KernelMixture(self.kernel, **{"mass": MASS, "scale": SCALE} | (self.options or {}) | options)

    @property
    def targets(self):
        return XY[[0, 3, 4]] + [0.05, 0.1] if isinstance(self.data, pp.Points) else np.array([2.01, 3.3, 6.1, 9.95])

    def values(self, places):
        places = np.reshape(places, (-1, self.nodes.shape[1]))
        return np.prod(
            [self.factor(x[:, None], v, a) for a, (x, v) in enumerate(zip(places.T, self.nodes.T, strict=True))], 0
        )

    def integrals(self, lower, upper, axis=0):
        """Integrate one factor by the midpoint rule, for each node."""
        x, (v, which) = middles(lower, upper, 4000), np.unique(self.nodes[:, axis], return_inverse=True)
        return (
            (upper - lower)
            / len(x)
            * sum(self.factor(part[:, None], v, axis).sum(axis=0) for part in np.split(x, 200))[which]
        )

    def covered(self):
        window = self.data.window
        if isinstance(self.data, pp.Events):
            return sum(self.integrals(*part) for part in np.reshape(window, (-1, 2)))
        if isinstance(window, list):
            return self.integrals(*window[0]) * self.integrals(*window[1], 1)
        x, y = middles(0, 3, 900), middles(1, 3, 600)
        (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in self.nodes.T)
        inside = shapely.contains_xy(window, x[:, None], y) / 300**2
        return (self.factor(x[:, None], across, 0).T @ inside @ self.factor(y[:, None], up, 1))[column, row]

    def rows(self):
        if isinstance(self.data, pp.Points) or self.data.counts is None:
            return self.values(self.data.xy if isinstance(self.data, pp.Points) else self.data.times)
        edges = self.data.edges
        return np.repeat([self.integrals(*ends) for ends in itertools.pairwise(edges)], self.data.counts, 0)

    def exact(self):
        """The posterior mean at the targets, and then of the count in the window."""
        scale, covered = (self.options or {}).get("scale", SCALE), self.covered()
        scale = scale(self.nodes[:, 0]) if callable(scale) else scale
        wanted = np.vstack([self.values(self.targets), covered])
        return exact_mixture(self.rows(), wanted, MASS * self.weights, scale, self.data.replicates * covered)[0]


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def even(*sides, count=None):
    axes = [middles(*side, count or (4000 if len(sides) == 1 else 240)) for side in sides]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(sides))
    return nodes, np.full(len(nodes), 1 / len(nodes))


def widened(sides, margin):
    return [(low - margin, high + margin) for low, high in sides]


def weighted(nodes, weights):
    return nodes[weights > 0], weights[weights > 0] / weights.sum()


def normal(x, v, _):
    return np.exp(-(((x - v) / 0.6) ** 2) / 2) / (0.6 * np.sqrt(2 * np.pi))


def box(x, v, _):
    return np.abs(x - v) <= 0.8


def laplace(x, v, _):
    return np.exp(-np.abs(x - v) / 0.7)


def around(x, v):
    return (x - v + 2) % 4 - 2


def cases():
    """The default base reaches three bandwidths or one half-width beyond the window. Users' kernels get it given.

    A shape kernel's default base has half of each axis where its factor is 1: here, a stretch past the end.
    """
    line, plane, holed = pp.Events(TIMES, (2, 10), replicates=2), pp.Points(XY, BOX, replicates=2), pp.Points(XY, HOLED)
    cycle, wide = pp.Events(TIMES, (1, 10), period=4), even((-12, 22), count=800)[0]

    def around_polygon(margin):
        grid = even(*widened(BOX, margin))[0]
        return weighted(grid, 1.0 * shapely.contains_xy(HOLED.buffer(margin), grid))

    varying = {"base": distributions.Normal(5.0, 3.0), "scale": lambda v: 0.3 + 3 / (1 + (v - 3) ** 2)}
    return {
        "gaussian": Case(line, kernels.Gaussian(0.6), normal, *even((0.2, 11.8), count=800)),
        "rectangular": Case(line, kernels.Rectangular(0.8), box, *even((1.2, 10.8))),
        "increasing": Case(line, kernels.Increasing(), lambda x, v, _: x >= v, *even((-6, 10))),
        "decreasing": Case(line, kernels.Decreasing(), lambda x, v, _: x <= v, *even((2, 18))),
        "bathtub": Case(line, kernels.Bathtub(5.2), lambda x, v, _: np.abs(x - 5.2) >= v, *even((-4.8, 4.8))),
        "hump": Case(line, kernels.Hump(7), lambda x, v, _: np.abs(x - 7) <= v, *even((0, 10))),
        "own": Case(line, Laplace(), laplace, *even((2, 10)), {"base": distributions.Uniform(2.0, 10.0)}),
        "von mises": Case(
            cycle,
            kernels.VonMises(3),
            lambda x, v, _: stats.vonmises.pdf(np.pi / 2 * (x - v), 3) * np.pi / 2,
            *even((0, 4), count=800),
        ),
        "wrapped gaussian": Case(
            cycle,
            kernels.Gaussian(0.6),
            lambda x, v, a: sum(normal(around(x, v), 4 * turn, a) for turn in (-1, 0, 1)),
            *even((0, 4), count=800),
        ),
        "wrapped rectangular": Case(
            cycle, kernels.Rectangular(0.8), lambda x, v, a: box(around(x, v), 0, a), *even((0, 4))
        ),
        "counts": Case(
            pp.Events.from_counts([4, 0, 1, 3], [2, 3.5, 5, 8, 10]),
            kernels.Gaussian(0.6),
            normal,
            *even((0.2, 11.8), count=800),
        ),
        "gaps, base and scale": Case(
            pp.Events(TIMES, [(2, 6), (8, 10)]),
            kernels.Gaussian(0.6),
            normal,
            *weighted(wide, stats.norm.pdf(wide[:, 0], 5, 3)),
            varying,
        ),
        "plane gaussian": Case(plane, kernels.Gaussian(0.6), normal, *even(*widened(BOX, 1.8))),
        "plane rectangular": Case(plane, kernels.Rectangular(0.8), box, *even(*widened(BOX, 0.8))),
        "plane increasing": Case(plane, kernels.Increasing(), lambda x, v, _: x >= v, *even((-3, 3), (-1, 3))),
        "plane decreasing": Case(plane, kernels.Decreasing(), lambda x, v, _: x <= v, *even((0, 6), (1, 5))),
        "plane bathtub": Case(
            plane, kernels.Bathtub((1, 2)), lambda x, v, a: np.abs(x - 1 - a) >= v, *even((-2, 2), (-1, 1))
        ),
        "plane hump": Case(plane, kernels.Hump((1, 2)), lambda x, v, a: np.abs(x - 1 - a) <= v, *even((0, 4), (0, 2))),
        "plane own": Case(
            plane, Laplace(), laplace, *even(*BOX), {"base": distributions.Uniform(*np.array(BOX, float).T)}
        ),
        "polygon gaussian": Case(holed, kernels.Gaussian(0.6), normal, *around_polygon(1.8)),
        "polygon rectangular": Case(holed, kernels.Rectangular(0.8), box, *around_polygon(0.8)),
    }


def errors(posterior, targets, exact):
    """Relative errors of the means, with their standard errors. The draws must average to the same."""
    estimates = posterior.intensity(targets), posterior.expected_count()
    mean, mcse = (np.hstack([getattr(each, name) for each in estimates]) for name in ("mean", "mcse"))
    by_chain = np.column_stack([each.draws.mean(axis=1) for each in estimates])
    spread = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    np.testing.assert_array_less(np.abs(by_chain.mean(axis=0) - mean), 1.3 * Z * spread)
    return mean / exact - 1, mcse / exact
