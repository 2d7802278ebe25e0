"""How many waves each part needs, by a score test of the waves that it lacks.

With the residual r and the information w of each cell, a function f has the score sum(f r), whose variance is about
sum(f^2 w) if the fit lacks nothing. The waves are tested an octave at a time, by the sum of their squared scores.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.likelihoods.cells import Quadratic
from jaxpp.likelihoods.design import Design

_NEXT_OCTAVE, _ANY_OCTAVE, _CLEAR = 2.5, 4.0, 6.0  # standard errors
_REDUNDANCY = 3.0  # Within the window, up to this many neighbouring waves look alike.
_ONE_WAVE = 15.0  # times its expected power, which chance gives one wave in three million
_MATERIAL = 1.5  # times the expected power of an octave


class Finding(NamedTuple):
    waves: int  # that the part needs
    is_clear: bool  # whether the lack of them matters beyond doubt


def needed_waves(finest: Design, amplitudes: np.ndarray, waves: int, cells: Quadratic) -> Finding:
    """Test the waves of the `finest` design beyond the first `waves`, given the derivatives in each cell."""
    functions = np.reshape(finest.functions, (len(amplitudes), 2, -1))[waves:] / amplitudes[waves:, None, None]
    multiplier = 1.0 if finest.multiplier is None else np.asarray(finest.multiplier)
    residuals, weights = (
        finest.added_up(multiplier * cells.gradient),
        finest.added_up(multiplier**2 * cells.information),
    )
    if finest.levels > 1:  # What all the levels lack is a matter for the shared curve.
        residuals = residuals - weights * residuals.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        weights = weights * (1 - weights / np.maximum(weights.sum(axis=0), 1e-300))
    power = np.sum((functions @ residuals.T) ** 2, axis=(1, 2))
    expected = np.sum(functions**2, axis=1) @ weights.T  # (waves, levels)
    found, low = Finding(waves, False), waves
    while low < len(amplitudes):
        high = min(2 * low, len(amplitudes))
        own, usual = power[low - waves : high - waves], expected[low - waves : high - waves]
        # The second term is for few events, whose squared scores have long tails.
        variance = _REDUNDANCY * np.sum(usual**2) + (high - low) * usual.sum()
        errors = (own.sum() - usual.sum()) / np.sqrt(variance + 1e-300)
        has_line = bool(np.any(own > _ONE_WAVE * (1 + usual.sum(axis=1))))
        if has_line or errors > (_NEXT_OCTAVE if low == waves else _ANY_OCTAVE):
            found = Finding(high, found.is_clear or bool(errors > _CLEAR and own.sum() > _MATERIAL * usual.sum()))
        low = high
    return found
