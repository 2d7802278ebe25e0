"""Diagnostics of a user's own draws."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxpp.posterior.diagnostics.statistics import effective_size, normal_scores, rhat

_VALUES_AT_ONCE = 1 << 22


def diagnose(draws: ArrayLike | Mapping[str, ArrayLike]) -> pd.DataFrame:
    """Compute R-hat and the effective sample size of chains that you ran yourself, as `Posterior.summary` does.

    R-hat is the rank-normalised split R-hat. From 32 chains on it is the nested one, which suits many short chains.
    That compares 8 groups of consecutive chains, or from 128 chains on 16. It sees most if a group starts in one state.

    Args:
        draws: An array of shape `(chain, draw, ...)`, or a dict of such by name.

    Returns:
        A frame with a row for each element, and the columns `ess` and `rhat`. `fit` asks for an ESS of at least 400 and
        an R-hat of at most 1.01. Both are NaN for an element that has a NaN among its draws.

    Example:
        >>> model = pp.GammaChain(16)
        >>> problem = model.prepare(pp.datasets.coal())
        >>> def one_chain(key):
        ...     return pp.sample(key, model, problem, keep=model.parameters)
        >>> table = pp.diagnose(jax.vmap(one_chain)(jax.random.split(jax.random.key(0), 4)))
        >>> print(table.loc["smoothing", "ess"] > 400)
        True
    """
    named = draws if isinstance(draws, Mapping) else {"draws": draws}
    if not named:
        raise ValueError("draws is an empty dict. If the model learns no hyperparameter, keep its intensity.")
    return pd.concat([_of_array(str(name), values) for name, values in named.items()])


def _of_array(name: str, given: ArrayLike) -> pd.DataFrame:
    values = np.asarray(given)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"'{name}' must be an array of numbers, or a dict of such; not {type(given).__name__}.")
    if values.ndim < 2 or values.shape[1] < 4 or not len(values):
        raise ValueError(
            f"'{name}' must have the axes (chain, draw, ...) with at least 4 draws, but has the shape {values.shape}. "
            "For a single chain, add a first axis with [None]."
        )
    elements = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
    found = np.full((len(elements), 2), np.nan)
    usable = np.flatnonzero(~np.isnan(elements).any(axis=(1, 2)))
    at_once = max(1, _VALUES_AT_ONCE // (values.shape[0] * values.shape[1]))
    for chosen in (usable[first : first + at_once] for first in range(0, len(usable), at_once)):
        scores, folded = normal_scores(elements[chosen].astype(float))
        found[chosen] = np.column_stack([effective_size(scores), rhat(scores, folded)])
    names = [f"{name}{list(index)}" if index else name for index in np.ndindex(values.shape[2:])]
    return pd.DataFrame(found, pd.Index(names, name="name"), ["ess", "rhat"])
