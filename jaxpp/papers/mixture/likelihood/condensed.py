"""A few weighted places that stand for any number of events on a line, in a sum of a smooth function over them.

Each of some equal panels gets the Gaussian quadrature rule of its own events (Golub and Welsch, 1969). Its four places
have positive weights, and sum any polynomial up to degree 7 exactly. For a log intensity that is smooth on the scale of
a panel, the error is below float32's.
"""

import numpy as np

_PLACES = 4  # a panel


def condense(positions: np.ndarray, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and the weights that stand for `positions` on the unit interval, on the host."""
    panel = np.clip((positions * panels).astype(int), 0, panels - 1)
    within = positions * panels - panel
    # The recurrence of each panel's orthogonal polynomials makes a matrix whose eigenvalues are the places.
    matrices = np.zeros((panels, _PLACES, _PLACES))
    earlier, current = np.zeros_like(within), np.ones_like(within)
    earlier_norm: np.ndarray = np.ones(panels)
    for degree in range(_PLACES):
        norm = np.bincount(panel, current**2, panels) + 1e-100  # A panel may have fewer distinct events than places.
        centre, tie = np.bincount(panel, within * current**2, panels) / norm, np.minimum(norm / earlier_norm, 1)
        matrices[:, degree, degree] = centre
        if degree:
            matrices[:, degree, degree - 1] = np.sqrt(tie)
        earlier, current, earlier_norm = current, (within - centre[panel]) * current - tie[panel] * earlier, norm
    places, vectors = np.linalg.eigh(matrices)
    weights = np.bincount(panel, minlength=panels)[:, None] * vectors[:, 0] ** 2
    places = (np.arange(panels)[:, None] + np.clip(places, 0, 1)) / panels
    return places.ravel(), np.where(weights > 1e-9, weights, 0).ravel()
