"""The closed-form posterior (4) of Gugushvili et al., mixed over bin counts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpp.data.line_data import LineData
from jaxpp.data.timeline import Pieces
from jaxpp.models.closed_form import ClosedFormSteps, Features
from jaxpp.models.protocols import Sample
from jaxpp.models.reports import Defaults
from jaxpp.numerics.arrays import as_leaf, capacity_for
from jaxpp.papers.independent_gamma.evidence import Binning, Evidence, log_marginal
from jaxpp.papers.independent_gamma.family import Binnings, Draw


class GammaBins(ClosedFormSteps):
    """One component for each binning."""

    def __init__(self, evidence: Evidence, binnings: list[Binning], log_weights: np.ndarray) -> None:
        self.evidence, self.binnings, self.defaults = evidence, binnings, Defaults()
        self.log_weights, self.weights = log_weights, np.exp(log_weights) / np.exp(log_weights).sum()
        self.bins = np.array([len(binning.counts) for binning in binnings])
        self.family = Binnings.between([b.edges for b in binnings], [b.exposure for b in binnings]).simplified()
        self._gammas = [(b.shape + b.counts, b.rate + b.exposure) for b in binnings]

    def regions_at_once(self) -> int:
        return max(1, min(512, (1 << 20) // self.bins.max()))

    def constants(self) -> Mapping[str, object]:
        return {"bins": int(self.bins[0])} if len(self.bins) == 1 else {}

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
        moved = positions + self.evidence.data.timeline.float_error
        indices = [np.searchsorted(binning.edges[1:-1], moved, side="right") for binning in self.binnings]
        pairs = np.array([(shape[i], 1 / rate[i]) for (shape, rate), i in zip(self._gammas, indices, strict=True)])
        return pairs[:, 0], pairs[:, 1]

    def sample(self, shape: tuple[int, int], seed: np.ndarray) -> Sample:
        rng = np.random.default_rng(seed)
        rows = rng.choice(len(self.weights), shape, p=self.weights).astype(np.int32)
        log_levels = np.zeros((*shape, capacity_for(int(self.bins.max()))))
        for row, (shapes, rates) in enumerate(self._gammas):
            size = (np.sum(rows == row), len(shapes))
            # Drawn as logs, since a small shape's draw underflows.
            values = np.log(rng.gamma(shapes + 1, size=size) / rates) - rng.exponential(size=size) / shapes
            log_levels[rows == row, : len(shapes)] = values
        if len(self.bins) == 1:
            return Sample(self.family, log_levels, {}, self.constants())
        return Sample(self.family, Draw(as_leaf(rows), as_leaf(log_levels)), {"bins": self.bins[rows]})

    def log_predictive(self, new: LineData) -> float:
        from scipy.special import logsumexp

        ordered = new.ordered()
        tallies = (new.histogram(binning.edges, ordered) for binning in self.binnings)
        scores = [log_marginal(*gamma, *tally) for gamma, tally in zip(self._gammas, tallies, strict=True)]
        return float(logsumexp(scores, b=self.weights))

    def evidence_table(self) -> pd.DataFrame:
        length = self.evidence.data.timeline.length
        columns = {
            "log_evidence": [self.evidence.of(binning) for binning in self.binnings],
            "probability": self.weights,
            "rate": [binning.rate * length for binning in self.binnings],
        }
        return pd.DataFrame(columns, pd.Index(self.bins, name="bins"))

    def log_evidence(self, counts: np.ndarray) -> np.ndarray:
        return self.evidence.at(counts)
