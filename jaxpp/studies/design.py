"""A study's arguments, checked and laid out as the cells of its design."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import numbers
import zlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpp.data.dataset import Dataset
from jaxpp.engine.settings import derived
from jaxpp.models.protocols import FourMethods, HasPriorDraws, Model
from jaxpp.models.registry import default_model
from jaxpp.models.user import as_model
from jaxpp.studies.ready import Ready
from jaxpp.studies.rows import LEADING, own_columns
from jaxpp.studies.truths import Truth

Function = Callable[..., object]
Design = Mapping[str, Iterable[object] | Mapping[Any, object]]


class Competitor(NamedTuple):
    """A user's function from data to any result."""

    estimate: Function


class Cell(NamedTuple):
    """One combination of the design's values, which every function here has been given already."""

    number: int
    labels: Mapping[str, Hashable]
    simulate: Callable[[int], Dataset]
    models: Mapping[str, FourMethods | Competitor | None]
    metrics: Mapping[str, Function]
    words: np.ndarray  # of its own seed
    first_seed: int

    def seed(self, repeat: Any) -> Any:
        """Return those of `simulate`. They are consecutive, so that no two repeats share one."""
        return (self.first_seed + repeat) % (1 << 31)


def cells_of(
    simulate: Function,
    models: Mapping[str, FourMethods | Function | None],
    metrics: Mapping[str, Function],
    design: Design | None,
    words: np.ndarray,
) -> list[Cell]:
    """Without a design there is one cell. A cell's seed depends on its labels, and not on which others there are."""
    _check(simulate, models, metrics)
    factors = _factors(design, reserved=[*LEADING, *metrics, *own_columns(metrics)])
    users = [simulate, *filter(_is_competitor, models.values()), *metrics.values()]
    for name in set(factors).difference(*(_names_taken(each, factors) for each in users)):
        raise ValueError(_on_unused_factor(name, simulate))
    cells = []
    for number, combination in enumerate(itertools.product(*(levels.items() for levels in factors.values()))):
        labels, values = (dict(zip(factors, (pair[part] for pair in combination), strict=True)) for part in range(2))
        own_words = derived(words, zlib.crc32(repr(sorted(labels.items())).encode())) if labels else words
        try:
            bound = _given(simulate, values)
            own_models, own_metrics = _models_under(bound, models, values), _metrics_under(bound, metrics, values)
        except Exception as error:
            if labels:
                error.add_note(f"This is in the design's cell {labels}.")
            raise
        cells.append(Cell(number, labels, bound, own_models, own_metrics, own_words, int(derived(own_words)[0])))
    return cells


def _check(simulate: object, models: Mapping[str, Any], metrics: Mapping[str, object]) -> None:
    if not callable(simulate):
        raise TypeError(
            "simulate must be a function that takes a seed and returns a data set, or a PoissonProcess or a Cohort."
        )
    for name, named in (("models", models), ("metrics", metrics)):
        if not isinstance(named, Mapping) or not all(isinstance(key, str) for key in named):
            raise TypeError(f"{name} must be a dict whose keys are names, such as {{'first': ...}}.")
    if not models:
        raise ValueError("models is empty. Give at least one, such as {'chain': jaxpp.GammaChain()}.")
    for model in models.values():
        if model is not None and not _is_competitor(model):
            as_model(model)
    for name, metric in metrics.items():
        if name in LEADING:
            raise ValueError(f"A metric cannot be named '{name}', which is one of the table's own columns.")
        if not callable(metric):
            raise TypeError(f"The metric '{name}' must be a function of a Posterior.")


def _is_competitor(model: object) -> bool:
    return callable(model) and not hasattr(model, "prepare")


def _factors(design: Design | None, reserved: Collection[str]) -> dict[str, dict[Hashable, object]]:
    """Return each factor's values by their labels."""
    if design is not None and not (isinstance(design, Mapping) and all(isinstance(name, str) for name in design)):
        raise TypeError("design must be a dict of lists by name, such as {'replicates': [1, 4, 16]}.")
    factors = {}
    for name, levels in (design or {}).items():
        if name in reserved:
            raise ValueError(f"The design cannot have '{name}', which names another column of the table.")
        if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
            raise TypeError(f"The design's '{name}' must be a list of values, or a dict of them by label.")
        pairs = list(levels.items()) if isinstance(levels, Mapping) else [(_label(name, each), each) for each in levels]
        factors[name] = {_plain(label): value for label, value in pairs}
        if not pairs or len(factors[name]) < len(pairs):
            raise ValueError(f"The design's '{name}' must have at least one value, and no two with the same label.")
    return factors


def _label(name: str, value: object) -> Hashable:
    if _is_simple(value) or (isinstance(value, tuple) and all(map(_is_simple, value))):
        return value
    if inspect.isfunction(value) and value.__name__ != "<lambda>":
        return value.__name__
    raise TypeError(
        f"The design's '{name}' has a {type(value).__name__}, which cannot label a row. Give its values in a dict by "
        "label, such as {'small': ..., 'large': ...}."
    )


def _is_simple(value: object) -> bool:
    return value is None or isinstance(value, str | numbers.Number | np.bool_)


def _plain(label: Hashable) -> Hashable:
    """NumPy's numbers become Python's, so that a cell has one seed however its label was written."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) else label


def _names_taken(function: Any, names: Collection[str]) -> list[str]:
    """Return those that a truth has as arguments, or that a function takes after its first argument."""
    if isinstance(function, Truth):
        return [field.name for field in dataclasses.fields(function) if field.name in names]  # type: ignore[arg-type]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return [name for name in names if name != parameters[0].name or len(parameters) == 1]
    return [each.name for each in parameters[1:] if each.name in names]


def _on_unused_factor(name: str, simulate: object) -> str:
    if isinstance(simulate, Truth):
        arguments = ", ".join(repr(field.name) for field in dataclasses.fields(simulate))  # type: ignore[arg-type]
        remedy = f"A {type(simulate).__name__} has the arguments {arguments}."
    else:
        remedy = f"Write simulate(seed, {name})."
    return f"Nothing takes the design's '{name}', so its cells would all be alike. {remedy}"


def _given(function: Any, values: Mapping[str, object]) -> Any:
    """Give a truth or a function those of a cell's values that it names."""
    if not (named := {name: values[name] for name in _names_taken(function, values)}):
        return function
    if dataclasses.is_dataclass(function) and isinstance(function, Truth):
        return dataclasses.replace(function, **named)
    return functools.partial(function, **named)


def _models_under(simulate: object, models: Mapping[str, Any], values: Mapping[str, object]) -> dict[str, Any]:
    has_priors = not all(map(_is_competitor, models.values()))
    typical = simulate._typical_data if isinstance(simulate, Truth) and has_priors else None
    return {
        name: Competitor(_given(model, values)) if _is_competitor(model) else _with_fixed_defaults(model, typical)
        for name, model in models.items()
    }


def _with_fixed_defaults(model: FourMethods | None, typical: Dataset | None) -> FourMethods | None:
    if typical is None:
        return model
    model = default_model(typical) if model is None else model
    if isinstance(model, Model) and isinstance(model, HasPriorDraws):
        with contextlib.suppress(TypeError, ValueError):  # A model that refuses such data says so in each of its rows.
            return model.with_defaults_from(typical)
    return model


def _metrics_under(
    simulate: object, metrics: Mapping[str, Function], values: Mapping[str, object]
) -> dict[str, Function]:
    found = {}
    for name, metric in metrics.items():
        try:
            truth = simulate if isinstance(simulate, Truth) else None
            found[name] = metric.under(truth) if isinstance(metric, Ready) else _given(metric, values)
        except ValueError as error:
            raise ValueError(f"In the metric '{name}': {error}") from None
    return found
