"""Tiny data of every type, with the exact posterior of a mixture whose hyperparameters are all learned.

The oracle gives the evidence for fixed hyperparameters, and Gauss-Hermite quadrature weighs that over their priors.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import stats
from scipy.special import gammaln, ndtr

import jaxpp as pp
from tests.mixture_reference import BOX, HOLED, even, middles, weighted
from tests.oracle import exact_mixture

MARGIN = 0.8  # by which the base reaches beyond the window
# The mean and the sd of the normal priors on the logs of these, and on theta itself.
PRIORS = {"mass": (np.log(2.5), 0.6), "scale": (np.log(1.2), 0.4), "bandwidth": (np.log(0.7), 0.3)}
THETA, SHRINKAGE = (0.2, 0.6), -1.0
TIMES, TARGETS = np.array([0.2, 1.1, 1.25, 2.5, 5.6]), np.array([0.05, 1.2, 3.1, 5.9])
XY, PLACES = (
    np.array([[0.2, 1.1], [0.5, 1.3], [0.55, 1.2], [2.4, 2.8], [2.9, 1.1]]),
    np.array([[0.25, 1.2], [2.45, 2.7], [2.9, 1.2]]),
)
WHO, EXIT, COVARIATE = np.array([[0, 0, 1, 2, 2, 2, 3], [1.1, 3, 2.5, 0.4, 2.2, 6, 4.2], [1, 1, -0.5, 2, 2, 2, -1]])
ENTRY, PREVIOUS = np.array([[0, 0, 1, 0, 0, 0, 3], [0, 1.1, 0, 0, 0.4, 2.2, 0]])
EVENT, COUNT = np.array([[1, 0, 1, 1, 1, 0, 1], [2, 0, 1, 0, 1, 1, 0]])
BEND = {"start": 0.0, "centre": 0.0, "knee": 0.1, "share": 0.6}  # of the rescaled time, on the unit interval


class Case(NamedTuple):
    """`terms(bandwidth, theta)` gives the kernel at the events, at the `targets`, and integrated over the exposure."""

    data: Any
    weights: np.ndarray  # of the base's quadrature nodes
    terms: Any
    targets: np.ndarray
    regression: bool = False


def normal(x, v, width):
    return np.exp(-(((x[:, None] - v) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def between(lower, upper, v, width):
    return ndtr((np.c_[upper] - v) / width) - ndtr((np.c_[lower] - v) / width)


def on_line():
    nodes, weights = even((-MARGIN, 6 + MARGIN), count=120)
    return nodes[:, 0], weights


def events(parts):
    v, weights = on_line()

    def terms(width, _):
        covered = 2 * between(*np.transpose(parts), v, width).sum(axis=0)
        return normal(TIMES, v, width), normal(TARGETS, v, width), covered

    return Case(pp.Events(TIMES, parts, replicates=2), weights, terms, TARGETS)


def counts():
    (v, weights), edges, tally = on_line(), np.array([0, 1.5, 3, 5, 6]), [3, 0, 1, 1]

    def terms(width, _):
        cells = between(edges[:-1], edges[1:], v, width)
        return np.repeat(cells, tally, axis=0), normal(TARGETS, v, width), 2 * cells.sum(axis=0)

    return Case(pp.Events.from_counts(tally, edges, replicates=2), weights, terms, TARGETS)


def circle():
    nodes, weights = even((0, 6), count=120)

    def terms(width, _):
        wrapped = (sum(normal(x + turn, nodes[:, 0], width) for turn in (-6, 0, 6)) for x in (TIMES, TARGETS))
        return *wrapped, np.full(len(nodes), 2.0)

    return Case(pp.Events(TIMES, (0, 12), period=6), weights, terms, TARGETS)


def seasonal_counts():
    """The exposure varies, and the last interval wraps round the period."""
    (nodes, weights), edges = even((0, 6), count=120), np.array([1, 2.5, 3, 5, 7.5])
    tally, exposure = [3, 0, 1, 1], np.array([1.5, 0, 0.4, 2])

    def terms(width, _):
        v, turns = nodes[:, 0], (-12, -6, 0, 6)
        cells = sum(between(edges[:-1] + turn, edges[1:] + turn, v, width) for turn in turns)
        return cells.repeat(tally, 0), sum(normal(TARGETS + turn, v, width) for turn in turns), exposure @ cells

    return Case(pp.Events.from_counts(tally, edges, exposure=exposure, period=6), weights, terms, TARGETS)


def subjects(kind, clock=lambda t: t, slope=np.ones_like):
    """The kernel lives on the time `clock`. Curves are for the mean covariate, in which each subject counts once."""
    (v, weights), z = on_line(), {"z": COVARIATE}
    data, start, mean = {
        "survival": (pp.Survival(EXIT, EVENT, z, entry=ENTRY), ENTRY, COVARIATE.mean()),
        "recurrent": (pp.Recurrent(WHO, EXIT, EVENT, z, entry=ENTRY), np.maximum(PREVIOUS, ENTRY), 0.375),
        "panel": (pp.Panel(WHO, EXIT, COUNT, z), PREVIOUS, 0.375),
    }[kind]

    def terms(width, theta):
        risk = np.exp(theta * (COVARIATE - mean))[:, None]
        spells = risk * between(clock(start), clock(EXIT), v, width)
        rows = spells.repeat(COUNT, 0) if kind == "panel" else (risk * normal(clock(EXIT), v, width)).repeat(EVENT, 0)
        return rows, slope(TARGETS)[:, None] * normal(clock(TARGETS), v, width), spells.sum(axis=0)

    return Case(data, weights, terms, TARGETS, regression=True)


def rescaled_survival():
    knee, share = 6 * BEND["knee"], BEND["share"]
    factor = share * 6 / np.arcsinh(6 / knee)
    return subjects(
        "survival",
        lambda t: (1 - share) * t + factor * np.arcsinh(t / knee),
        lambda t: 1 - share + factor / np.hypot(t, knee),
    )


def in_plane(xy, v, width):
    return normal(xy[:, 0], v[:, 0], width) * normal(xy[:, 1], v[:, 1], width)


def box(source=None):
    """Covariates come from a "raster" of unit cells, or from "marks" with their population."""
    v, weights = even(*((low - MARGIN, high + MARGIN) for low, high in BOX), count=28)
    values = np.array([[0.0, 1.5], [-1, 0.5], [2, -0.3]])
    marks, population = np.array([2.0, 3, 0, 3, 3]), np.array([0.0, 0, 0, 0, 1, 3])
    x, y = np.meshgrid([0.5, 1.5, 2.5], [1.5, 2.5], indexing="ij")
    given = {
        "raster": {"raster": pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": values.ravel()})},
        "marks": {"marks": marks, "population": population},
    }.get(source, {})

    def terms(width, theta):
        risk = np.exp(theta * (values - values.mean()) * (source == "raster"))
        at_events, at_targets = (
            risk[xy[:, 0].astype(int), xy[:, 1].astype(int) - 1, None] * in_plane(xy, v, width) for xy in (XY, PLACES)
        )
        across, up = between([0, 1, 2], [1, 2, 3], v[:, 0], width), between([1, 2], [2, 3], v[:, 1], width)
        covered = 2 * np.einsum("ab,av,bv->v", risk, across, up)
        if source == "marks":
            at_events = at_events * np.exp(theta * (marks - population.mean()))[:, None]
            covered = covered * np.exp(theta * (population - population.mean())).mean()
        return at_events, at_targets, covered

    return Case(pp.Points(XY, BOX, replicates=2, **given), weights, terms, PLACES, regression=source is not None)


def polygon():
    grid, x, y = even((-1, 4), (0, 4), count=120)[0], middles(0, 3, 450), middles(1, 3, 300)
    v, weights = weighted(grid, 1.0 * shapely.contains_xy(HOLED.buffer(MARGIN), grid))
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in v.T)
    inside = shapely.contains_xy(HOLED, x[:, None], y) / 150**2

    def terms(width, _):
        covered = (normal(x, across, width).T @ inside @ normal(y, up, width))[column, row]
        return in_plane(XY, v, width), in_plane(PLACES, v, width), covered

    return Case(pp.Points(XY, HOLED), weights, terms, PLACES)


CASES = {
    "events": lambda: events([(0, 6)]),
    "events with a gap": lambda: events([(0, 3), (4.5, 6)]),
    "counts": counts,
    "seasonal counts": seasonal_counts,
    "circle": circle,
    "box": box,
    "polygon": polygon,
    "raster": lambda: box("raster"),
    "marks": lambda: box("marks"),
    "survival": lambda: subjects("survival"),
    "rescaled survival": rescaled_survival,
    "recurrent": lambda: subjects("recurrent"),
    "panel": lambda: subjects("panel"),
}


def hermite(mean, sd, count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(mean + sd * nodes, weights, strict=True))


def shrinkage_mixture(at_events, at_targets, base, scale, covered):
    """Komaki's prior, for two replicates: the shape is a Dirichlet process mixture, and the total is independent."""
    mass, size, area = base.sum(), len(at_events), covered / 2
    shape, evidence = exact_mixture(at_events / area, at_targets / area, base, 1.0, 0 * base)
    evidence += gammaln(mass) - gammaln(mass + size) + stats.nbinom.logpmf(size, mass - SHRINKAGE, 1 / (1 + 2 * scale))
    return shape / (mass + size) * (mass - SHRINKAGE + size) / (2 + 1 / scale), evidence


@functools.cache
def exact_means(name, shrinks):
    """The posterior means of the logs of mass, scale and bandwidth, of theta if there is one, and of the targets."""
    case, rows, oracle = CASES[name](), [], shrinkage_mixture if shrinks else exact_mixture
    masses, scales, widths = (hermite(*prior, 7) for prior in PRIORS.values())
    for (width, a), (theta, b) in itertools.product(widths, hermite(*THETA, 17) if case.regression else [(0.0, 1.0)]):
        at_events, at_targets, covered = case.terms(np.exp(width), theta)
        for (mass, c), (scale, d) in itertools.product(masses, scales):
            means, evidence = oracle(at_events, at_targets, np.exp(mass) * case.weights, np.exp(scale), covered)
            rows.append([a * b * c * d * np.exp(evidence), mass, scale, width, *[theta] * case.regression, *means])
    weights, *columns = np.transpose(rows)
    return np.array(columns) @ weights / weights.sum()
