"""The closed-form posterior (4) of Gugushvili et al., mixed over bin counts."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpp.data.line import Line
from jaxpp.data.timeline import Pieces
from jaxpp.models.independent_gamma.evidence import Binning, Evidence, log_marginal
from jaxpp.models.law import Features, StepLaw
from jaxpp.samplers.bin_jump import Problem


class Draw(NamedTuple):
    row: Array
    log_levels: Array
    free: Array


class BinnedLaw(StepLaw):
    """One component for each binning."""

    def __init__(self, evidence: Evidence, binnings: list[Binning], log_weights: np.ndarray, problem: Problem) -> None:
        self.evidence, self.binnings, self.problem = evidence, binnings, problem
        self.log_weights, self.weights = log_weights, np.exp(log_weights) / np.exp(log_weights).sum()
        self.bins = np.array([len(binning.counts) for binning in binnings])
        self.block = max(1, min(512, (1 << 20) // self.bins.max()))
        self._gammas = [(b.shape + b.counts, b.rate + b.exposure) for b in binnings]

    def sums(self, pieces: Pieces, owners: int, features: Features) -> np.ndarray:
        results = []
        for binning, (shape, rate) in zip(self.binnings, self._gammas, strict=True):
            edges, lengths = binning.edges, np.zeros((owners, len(shape)))
            overlap = np.minimum(pieces.upper[:, None], edges[1:]) - np.maximum(pieces.lower[:, None], edges[:-1])
            np.add.at(lengths, pieces.owner, pieces.weight[:, None] * np.where(overlap > 1e-14, overlap, 0))
            values = features((lengths / rate).ravel())
            results.append(shape @ values.reshape(owners, len(shape), values.shape[1]))
        return np.stack(results)

    def levels(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = positions + self.evidence.data._timeline.rounding
        indices = [np.searchsorted(binning.edges[1:-1], moved, side="right") for binning in self.binnings]
        pairs = np.array([(shape[i], 1 / rate[i]) for (shape, rate), i in zip(self._gammas, indices, strict=True)])
        return pairs[:, 0], pairs[:, 1]

    def draw(self, shape: tuple[int, int], seed: np.ndarray) -> Draw:
        rng = np.random.default_rng(seed)
        rows = rng.choice(len(self.weights), shape, p=self.weights).astype(np.int32)
        log_levels = np.zeros((*shape, self.problem.counts.shape[1]))
        for row, (shapes, rates) in enumerate(self._gammas):
            size = (np.sum(rows == row), len(shapes))
            # Drawn as logs, since a small shape's draw underflows.
            values = np.log(rng.gamma(shapes + 1, size=size) / rates) - rng.exponential(size=size) / shapes
            log_levels[rows == row, : len(shapes)] = values
        return Draw(rows, log_levels, np.empty((*shape, 0)))  # type: ignore[arg-type]

    def log_predictive(self, new: Line) -> float:
        from scipy.special import logsumexp

        ordered = new._ordered()
        tallies = (new._histogram(binning.edges, ordered) for binning in self.binnings)
        scores = [log_marginal(*gamma, *tally) for gamma, tally in zip(self._gammas, tallies, strict=True)]
        return float(logsumexp(scores, b=self.weights))
