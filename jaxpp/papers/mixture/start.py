"""Finding starting clusters in which every event's atom reaches it, or saying which event no atom can reach."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpp.data.values import refuse_rows
from jaxpp.hyperparameters import starting_point
from jaxpp.kernels.form import Form
from jaxpp.numerics.arrays import as_leaf, cast, pad
from jaxpp.papers.mixture import shape
from jaxpp.papers.mixture.likelihood.event_rows import EventRows, across
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.samplers.base import Base, Lookup
from jaxpp.papers.mixture.samplers.target import Learned, Starts
from jaxpp.papers.mixture.smoothing import Smoothing

_TRIED = 32
_START_WIDTHS = (0.6, 0.85, 1.2, 1.7)  # times the typical one


class Clustering(NamedTuple):
    """One start."""

    atoms: np.ndarray  # (axes, atoms) those of the clusters, then spare ones
    labels: np.ndarray  # each row's cluster


def as_starts(
    found: list[Clustering], slots: int, rows: int, kernel: Smoothing, free: tuple[float, float], learned: Learned
) -> Starts:
    """Pad the clusterings. `free` has the unconstrained mass and scale, and only a smooth kernel's width varies."""
    return Starts(
        atoms=as_leaf(np.stack([each.atoms.take(np.arange(slots), axis=1, mode="wrap") for each in found])),
        labels=as_leaf(np.stack([pad(each.labels.astype(np.int32), rows) for each in found])),
        free=as_leaf(np.array([[*free, width] for width in _free_widths(kernel)])[:, np.array(learned)]),
    )


def starts_no_narrower(starts: Starts, kernel: Smoothing, factor: float) -> Starts:
    """Widen the starts of a default prior, whose value is the kernel's spread, to about `factor` times the typical."""
    return starts._replace(free=as_leaf(np.column_stack([starts.free[:, :-1], _free_widths(kernel, max(factor, 1))])))


def _free_widths(kernel: Smoothing, factor: float = 1) -> list[float]:
    """Return the unconstrained width of each start, spread about `factor` times the typical one."""
    multiples = _START_WIDTHS if kernel.form.positive else _START_WIDTHS[2:3]
    return [starting_point(kernel.prior, kernel.typical * factor * each, within=0.02).free for each in multiples]


class Seeds:
    """Places atoms where the base and the scale allow them. `source` is each row's number in the user's data."""

    def __init__(
        self, observed: Observed, rows: EventRows, source: np.ndarray, base: Base, scale: Lookup | None
    ) -> None:
        self._observed, self._rows, self._source, self._base, self._scale = observed, rows, source, base, scale
        self._places = observed.middles[source]
        self._rng = np.random.default_rng(0)
        drawn = shape.sample(base, observed.axes)
        self.pool = drawn[:, self._allowed(drawn)]
        if not self.pool.size:
            raise ValueError("scale is 0 wherever the base puts atoms. It must be positive somewhere.")

    def clusterings(self, kernel: Form, most: float) -> list[Clustering]:
        """Return a few starts. A smooth kernel gets at `most` so many clusters, and fewer the wider it starts."""
        if kernel.positive:
            found = [self._nearest(1 + int(most * _START_WIDTHS[0] / factor)) for factor in _START_WIDTHS]
        else:
            found = [self._cover(kernel)]
        return [Clustering(np.hstack([atoms, self.pool]), labels) for atoms, labels in found]

    def _nearest(self, clusters: int) -> tuple[np.ndarray, np.ndarray]:
        """For a kernel that reaches everywhere: put atoms on random events, and give each event the nearest."""
        from scipy.spatial import KDTree

        if not len(self._places):
            return self.pool[:, :1], np.zeros(0, int)
        atoms = self._places[self._rng.permutation(len(self._places))[:clusters]].T.copy()
        if (barred := ~self._allowed(atoms)).any():
            atoms[:, barred] = self.pool[:, KDTree(self.pool.T).query(atoms[:, barred].T)[1]]
        length = self._observed.length
        return atoms, KDTree(atoms.T * length).query(self._places * length)[1]

    def _cover(self, kernel: Form) -> tuple[np.ndarray, np.ndarray]:
        """For any other: for each event not yet reached, add the atom that reaches it and the most others."""
        labels = np.full(len(self._places), -1)
        atoms: list[np.ndarray] = []
        unreached = np.zeros(len(labels), bool)
        # An event close to the window's end may need an atom closer still.
        ends = np.concatenate([[0, 1] + side * 10.0 ** -np.arange(3, 10)[:, None] for side in (1, -1)]).ravel()
        pool = np.hstack([self.pool[:, :4096], np.tile(ends, (len(self.pool), 1))])
        with jax.enable_x64(True):
            kernel, rows = jax.device_put(cast((kernel, self._rows), np.float64))
            while len(waiting := np.flatnonzero((labels < 0) & ~unreached)) and unreached.sum() < 100:
                scatter = self._rng.uniform(-1, 1, (len(pool), 256)) * 10 ** self._rng.uniform(-6, 0, 256)
                near = self._places[waiting[0], :, None] + scatter
                near = near % 1 if kernel.closed else near
                candidates = np.hstack([pool, near])
                values = np.asarray(_one_row(kernel, rows, waiting[0], candidates))
                if np.any(np.isnan(values) | (values < 0)):
                    raise ValueError("The kernel gave a value that is negative or NaN.")
                values = np.where(self._allowed(candidates), values, 0)
                if not values.max() > 0:
                    unreached[waiting[0]] = True
                    continue
                tried = candidates[:, self._rng.choice(np.flatnonzero(values > values.max() / 100), _TRIED)]
                reached = np.asarray(_all_rows(kernel, rows, tried))[:, waiting] > values.max() / 200
                best = reached.sum(axis=1).argmax()
                labels[waiting[reached[best]]] = len(atoms)
                atoms.append(tried[:, best])
        self._refuse(unreached)
        return np.transpose(atoms) if atoms else self.pool[:, :1], labels

    def _allowed(self, atoms: np.ndarray) -> np.ndarray:
        allowed = shape.log_density(self._base, atoms) > -np.inf
        if self._scale is None:
            return allowed
        from scipy.interpolate import interpn

        knots = self._scale.knots[::-1, :-1]
        values = self._scale.values.reshape([knots.shape[1]] * len(knots))
        return allowed & (interpn(knots, values, np.clip(atoms[::-1].T, knots[:, 0], knots[:, -1])) > 0)

    def _refuse(self, unreached: np.ndarray) -> None:
        if not unreached.any():
            return
        observed = self._observed
        rows = np.arange(len(observed.lower)) if observed.source is None else observed.source
        bad = np.isin(np.arange(rows.max() + 1), rows[self._source[unreached]])
        fault = (
            "cannot be reached by the kernel from any atom that the base and the scale allow, so its likelihood is 0,"
        )
        remedy = "Widen the kernel or the base, or leave `base` unset."
        refuse_rows(bad, "event", fault, remedy, dict(zip(rows, observed.places(observed.middles), strict=True)))


@jax.jit
def _one_row(kernel: Form, rows: EventRows, index: int, atoms: jax.Array) -> jax.Array:
    return jax.tree.map(lambda leaf: leaf[..., index, None], rows).value(kernel, atoms)


@jax.jit
def _all_rows(kernel: Form, rows: EventRows, atoms: jax.Array) -> jax.Array:
    return across(rows).value(kernel, atoms[:, :, None])
