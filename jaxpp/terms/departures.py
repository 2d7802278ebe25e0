"""Newton's step for the terms whose weights come in groups, such as each district's departure from a shared trend.

Given the shared coefficients, the groups are independent. So these terms are integrated out first, for all groups at
once and with small matrices, and the work grows only in proportion to the number of groups.

Arrays have a first axis of groups. A conditional's `cross` has the shared coefficients, and then the group's own.
"""

from collections.abc import Sequence

import numpy as np

from jaxpp.likelihoods.cells import InGroups, Quadratic
from jaxpp.numerics.either import times_vector
from jaxpp.terms.term import Conditional, Term


def conditionals(
    terms: Sequence[Term], weights: Sequence[np.ndarray], data: InGroups, *, without: int | None = None
) -> tuple[list[Conditional], InGroups]:
    """Integrate the terms out from the last to the first. Return each one's conditional, and what is left."""
    found, shared = [], data.cross.shape[-1]
    for index, own in reversed([*enumerate(_slices(weights))]):
        if index != without:
            about = _about(data, own)
            cross = np.concatenate([data.cross[:, own], data.information[:, own]], axis=-1)
            found.append(Conditional(about, cross, *terms[index].condition(about, weights[index])))
            with_shared, with_own = np.split(cross, [shared], axis=-1)
            gain = with_own.mT @ found[-1].covariance
            gradient = data.gradient - times_vector(with_own.mT, found[-1].step)
            data = InGroups(gradient, data.information - gain @ with_own, data.cross - gain @ with_shared)
    return found[::-1], data


def integrated_out_of(shared: Quadratic, found: Sequence[Conditional]) -> Quadratic:
    """Return what is left of the expansion in the shared coefficients."""
    gradient, information = shared
    for each in found:
        cross = each.cross[..., : len(gradient)]
        rows, gains = (matrix.reshape(-1, len(gradient)) for matrix in (cross, each.covariance @ cross))
        gradient, information = gradient - each.step.ravel() @ rows, information - rows.T @ gains
    return Quadratic(gradient, information)


def data_about(index: int, terms: Sequence[Term], weights: Sequence[np.ndarray], data: InGroups) -> Quadratic:
    """Return the expansion in one term's weights, with the groups' other terms integrated out.

    The shared coefficients stay where they are, since integrating those out would tie the groups together.
    """
    apart = data._replace(cross=data.cross[..., :0])
    return _about(conditionals(terms, weights, apart, without=index)[1], _slices(weights)[index])


def changes(
    found: Sequence[Conditional], shared: np.ndarray, noise: np.random.Generator | None = None
) -> list[np.ndarray]:
    """Substitute back, given the change in the shared coefficients. With `noise`, draw from each conditional."""
    own: list[np.ndarray] = []
    for each in found:
        moved = np.concatenate([np.broadcast_to(shared, (len(each.step), len(shared))), *own], axis=1)
        change = each.step - times_vector(each.covariance, times_vector(each.cross[..., : moved.shape[1]], moved))
        if noise is not None:
            change += times_vector(np.linalg.cholesky(each.covariance), noise.normal(size=change.shape))
        own.append(change)
    return own


def _slices(weights: Sequence[np.ndarray]) -> list[slice]:
    ends = np.cumsum([each.shape[1] for each in weights]).tolist()
    return [slice(end - each.shape[1], end) for end, each in zip(ends, weights, strict=True)]


def _about(data: InGroups, own: slice) -> Quadratic:
    return Quadratic(data.gradient[:, own], data.information[:, own, own])
