"""From binned data to the gamma chain samplers' problems."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpp.numerics.arrays import as_leaf, capacity_for, pad, padded_leaf
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.papers.gamma_chain.target import Problem

_SHORT_CAPACITIES = 288, capacity_for(1024)  # The first has no odd rest for a vector loop, and so compiles sooner.


class Binned(NamedTuple):
    """One data set. The prior of the overall level has been added to its counts and its exposure."""

    edges: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    smoothing: tuple[Hyperparameter, ...]
    closed: bool


def problems_of(datasets: Sequence[Binned]) -> list[Problem]:
    """Take data sets of one model. Those with as many bins have the same prior, and are approximated together."""
    alike: dict[tuple[int, bool], list[int]] = defaultdict(list)
    problems: dict[int, Problem] = {}
    for index, each in enumerate(datasets):
        alike[len(each.counts), each.closed].append(index)
    for indices in alike.values():
        problems.update(zip(indices, _alike([datasets[index] for index in indices]), strict=True))
    return [problems[index] for index in range(len(datasets))]


def _alike(datasets: list[Binned]) -> list[Problem]:
    from jaxpp.papers.gamma_chain.closure import closure_table  # These load SciPy.
    from jaxpp.papers.gamma_chain.laplace import Chain
    from jaxpp.papers.gamma_chain.laplace_table import laplace_tables

    bins, smoothing, closed = len(datasets[0].counts), datasets[0].smoothing, datasets[0].closed
    chain = Chain(np.stack([each.counts for each in datasets]), np.stack([each.exposure for each in datasets]), closed)
    capacity = capacity_for(bins)
    edges, counts = pad(np.stack([each.edges for each in datasets]), capacity + 1, np.inf), pad(chain.counts, capacity)
    with np.errstate(divide="ignore"):
        log_exposure = np.log(pad(chain.exposure, capacity))
    closure = as_leaf(closure_table(bins)) if closed else None
    return [
        Problem(as_leaf(np.int32(bins)), edges[index], counts[index], log_exposure[index], smoothing, closure, table)
        for index, table in enumerate(laplace_tables(chain, smoothing, capacity))
    ]


def padded_for_a_short_run(problem: Problem) -> Problem:
    """Pad to one of two sizes, which between them hold every default number of bins."""
    capacity = next((each for each in _SHORT_CAPACITIES if each >= len(problem.counts)), None)
    if capacity is None or capacity == len(problem.counts):
        return problem

    def padded(values: Array, fill: float = 0.0) -> Array:
        return padded_leaf(np.asarray(values), capacity, fill)

    table = problem.laplace
    return problem._replace(
        edges=padded_leaf(np.asarray(problem.edges), capacity + 1, np.inf),
        counts=padded(problem.counts),
        log_exposure=padded(problem.log_exposure, -np.inf),
        laplace=table._replace(
            centre=padded(table.centre),
            coupling=padded(table.coupling),
            anchor=None if table.anchor is None else padded(table.anchor),
            log_scale=padded(table.log_scale),
        ),
    )
