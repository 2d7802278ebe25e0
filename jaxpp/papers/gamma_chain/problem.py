"""From binned data to the gamma chain samplers' problems."""

import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.data.line_data import LineData
from jaxpp.numerics.arrays import as_leaf, capacity_for, padded_leaf
from jaxpp.numerics.arrivals import Watched
from jaxpp.numerics.priors import Hyperparameter
from jaxpp.papers.gamma_chain.closure import closure_table
from jaxpp.papers.gamma_chain.laplace import Chain, Counted
from jaxpp.papers.gamma_chain.laplace_table import laplace_tables
from jaxpp.papers.gamma_chain.target import Problem
from jaxpp.papers.gamma_chain.whitening import LaplaceTable

_SHORT_CAPACITIES = 288, capacity_for(1024)  # The first has no odd rest for a vector loop, and so compiles sooner.
_BINS_AT_ONCE = 1024  # of all the data sets that are worked on together, so that their arrays stay in the cache


class Binned(NamedTuple):
    """One data set, and its prior."""

    data: LineData
    edges: np.ndarray
    seen: Counted  # in each bin
    prior: Counted  # the gamma factors that give the overall level, which act as further counts and exposure
    smoothing: tuple[Hyperparameter, ...]


def problems_of(datasets: Sequence[Binned]) -> list[Problem]:
    """Take data sets of one model. Those with as many bins have the same prior, and are approximated together."""
    alike: dict[tuple[int, bool], list[int]] = defaultdict(list)
    problems: dict[int, Problem] = {}
    for index, each in enumerate(datasets):
        alike[len(each.edges) - 1, each.data.period is None].append(index)
    for (bins, _), indices in alike.items():
        for first in range(0, len(indices), at_once := max(1, _BINS_AT_ONCE // bins)):
            chosen = indices[first : first + at_once]
            problems.update(zip(chosen, _alike([datasets[index] for index in chosen]), strict=True))
    return [problems[index] for index in range(len(datasets))]


def approximated(problem: Problem) -> Problem:
    """Renew the Laplace approximation, after the counts or the prior have changed. Pure."""
    chain = Chain(problem.bins, len(problem.counts), problem.closure)
    tables = laplace_tables(
        chain, Counted(problem.counts[None], jnp.exp(problem.log_exposure)[None]), problem.smoothing
    )
    return problem._replace(laplace=jax.tree.map(operator.itemgetter(0), tables))


def with_first(problem: Problem, shape: Array, rate: Array) -> Problem:
    """Replace the gamma prior of the first level. Pure."""
    return problem._replace(
        counts=problem.counts.at[0].set(jnp.round(problem.counts[0] - problem.prior_counts[0]) + shape),
        prior_counts=problem.prior_counts.at[0].set(shape),
        log_exposure=problem.log_exposure.at[0].set(jnp.log(problem.first_exposure + rate / problem.length)),
    )


def padded_for_a_short_run(problem: Problem) -> Problem:
    """Pad to one of two sizes, which between them hold every default number of bins."""
    capacity = next((each for each in _SHORT_CAPACITIES if each >= len(problem.counts)), None)
    if capacity is None or capacity == len(problem.counts):
        return problem
    return problem._replace(
        edges=padded_leaf(np.asarray(problem.edges), capacity + 1, np.inf),
        counts=padded_leaf(np.asarray(problem.counts), capacity),
        log_exposure=padded_leaf(np.asarray(problem.log_exposure), capacity, -np.inf),
        laplace=problem.laplace.padded(capacity),
        prior_counts=padded_leaf(np.asarray(problem.prior_counts), capacity),
    )


def _alike(datasets: list[Binned]) -> list[Problem]:
    bins, smoothing = len(datasets[0].edges) - 1, datasets[0].smoothing
    capacity, closure = capacity_for(bins), None if datasets[0].data.period is None else as_leaf(closure_table(bins))
    counts, exposure = np.stack([np.add(each.seen, each.prior) for each in datasets], axis=1)
    tables = laplace_tables(Chain(bins, bins, closure), Counted(counts, exposure), smoothing).padded(capacity)
    with np.errstate(divide="ignore"):
        log_exposure = np.log(exposure)
    return [
        Problem(
            bins=as_leaf(np.int32(bins)),
            edges=padded_leaf(each.edges, capacity + 1, np.inf),
            counts=padded_leaf(counts[index], capacity),
            log_exposure=padded_leaf(log_exposure[index], capacity, -np.inf),
            smoothing=smoothing,
            closure=closure,
            laplace=LaplaceTable._make(None if part is None else part[index] for part in tables),
            prior_counts=padded_leaf(each.prior.counts, capacity),
            first_exposure=each.seen.exposure[0],
            length=as_leaf(np.float64(each.data.timeline.length)),
            watched=Watched.of(*each.data.exposure),
        )
        for index, each in enumerate(datasets)
    ]
