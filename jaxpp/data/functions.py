"""Calling a user's function of time or place."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.errors import DataError


def required_arguments(function: Callable[..., Any]) -> int:
    """Count the positional arguments that a function needs."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(parameter.kind in positional and parameter.default is parameter.empty for parameter in parameters)


def evaluate(function: object, places: Any, name: str, *, signed: bool = False) -> np.ndarray:
    """Return a checked number for each time or row of coordinates.

    `function` is a number, or takes all places at once, or one array for each axis, or else one place at a time.
    """
    values = function
    if callable(function):
        by_axis = np.ndim(places) == 2 and required_arguments(function) > 1
        try:
            values = function(*places.T) if by_axis else function(places)
        except (TypeError, ValueError, AttributeError):  # Written for one place, with `math` or `if`.
            values = [function(*place) if by_axis else function(place) for place in places]
    array = np.asarray(values)
    if array.dtype.kind not in "iufb" or array.shape not in ((), (len(places),), (len(places), 1)):
        raise DataError(f"{name} must be a number, or a function that returns one number for each time or point.")
    array = np.broadcast_to(array.astype(np.float64).reshape(array.shape[:1]), len(places))
    for index in np.flatnonzero(~np.isfinite(array) | ((array < 0) & (not signed)))[:1]:
        wanted = "finite" if signed else "finite and not negative"
        raise DataError(f"{name} must be {wanted}, but is {array[index]} at {places[index]}.")
    return array
