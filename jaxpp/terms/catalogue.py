"""The terms as users write them. `additive/recipes.py` turns each into functions with weights."""

import datetime as dt
from dataclasses import KW_ONLY, dataclass, fields

import numpy as np
import pandas as pd

from jaxpp.data.arguments import Duration
from jaxpp.data.rows import TIME
from jaxpp.data.values import as_positive
from jaxpp.hyperparameters import positive_or_prior
from jaxpp.models.effects import NamedTerm
from jaxpp.numerics.priors import Hyperparameter


class Stated(NamedTerm):
    """What all have in common."""

    by: str | None
    size: Hyperparameter | None

    def __post_init__(self) -> None:
        if self.by is not None:
            _check_name(self.by, "by")
        object.__setattr__(self, "size", positive_or_prior(self.size, "size"))

    def __repr__(self) -> str:
        given = [(each, getattr(self, each.name)) for each in fields(self)]  # type: ignore[arg-type]
        shown = [
            repr(value) if each.name in ("name", "period") else f"{each.name}={value!r}"
            for each, value in given
            if value is not each.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class Trend(Stated):
    """A curve over time. For subjects it is the baseline, and `by` gives strata or an effect that changes.

    By default it is a slow, smooth curve plus faster swings, and the size of each is learned. A forecast carries the
    slow curve on, and lets the swings die out.

    Args:
        by: The name of a covariate. If it has levels, each level departs from the shared curve, by a learned amount.
            If it is numeric, its own effect changes over time.
        rough: Whether the curve is a random walk with the steps of `GammaChain`, which can jump.
        size: The standard deviation of the log factor, or its prior. If it is given, the trend has no separate swings.

    Example:
        >>> pp.terms.Trend(by="age")
        Trend(by='age')
    """

    by: str | None = None
    _: KW_ONLY
    rough: bool = False
    size: Hyperparameter | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rough, bool | np.bool_):
            raise ValueError(f"rough must be True or False, not {self.rough!r}.")
        object.__setattr__(self, "rough", bool(self.rough))

    @property
    def label(self) -> str:
        return "trend"


@dataclass(frozen=True, repr=False)
class Cycle(Stated):
    """A smooth curve that repeats, such as a season. With datetimes it follows the local clock.

    Beside a daily cycle, a weekly one holds only the ways in which the days differ.

    Args:
        period: A number in the data's unit. With datetimes it may be a duration, or a name such as `"day"`, `"week"`
            or `"year"`.
        by: As for `Trend`.
        size: The standard deviation of the log factor, or its prior. By default it is learned, and may be near 0.

    Example:
        >>> pp.terms.Cycle("year", by="district")
        Cycle('year', by='district')
    """

    period: Duration
    by: str | None = None
    _: KW_ONLY
    size: Hyperparameter | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.period, dt.timedelta | np.timedelta64):
            object.__setattr__(self, "period", pd.Timedelta(self.period))
        elif not isinstance(self.period, str):
            number = as_positive(self.period, "period")
            object.__setattr__(self, "period", int(number) if number.is_integer() else number)

    @property
    def label(self) -> str:
        return f"cycle({self.period:g})" if isinstance(self.period, float) else f"cycle({self.period})"


@dataclass(frozen=True, repr=False)
class Smooth(Stated):
    """A curved effect of a numeric covariate, or a surface over two of them.

    The covariate keeps its coefficient, which is then the average slope. This term adds the bends.

    Args:
        name: The covariate's name, or a pair of names such as `("x", "y")`.
        by: As for `Trend`.
        size: The standard deviation of the log factor, or its prior. By default it is learned, and may be near 0.

    Example:
        >>> pp.terms.Smooth("humidity")
        Smooth('humidity')
    """

    name: str | tuple[str, str]
    by: str | None = None
    _: KW_ONLY
    size: Hyperparameter | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.name, list | tuple):
            object.__setattr__(self, "name", tuple(self.name))
            if len(self.name) != 2 or self.name[0] == self.name[1]:
                raise ValueError(f"Smooth takes one covariate's name, or a pair of different ones; not {self.name!r}.")
        for each in self.columns:
            _check_name(each, "name")
        if self.by in self.columns:
            raise ValueError(f"A Smooth of '{self.by}' cannot also be by '{self.by}'. Leave `by` out.")

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its covariates."""
        return self.name if isinstance(self.name, tuple) else (self.name,)

    @property
    def label(self) -> str:
        return f"smooth({', '.join(self.columns)})"


@dataclass(frozen=True, repr=False)
class Groups(Stated):
    """An effect for each level of a covariate, pooled towards their average. It replaces the covariate's coefficients.

    Levels with few events borrow from the rest, and a level that was not in the data can be predicted.

    Args:
        name: The covariate's name. Its values are labels, even if they are numbers.
        size: The standard deviation of the levels' log factors, or its prior. By default it is learned.

    Example:
        >>> pp.terms.Groups("district")
        Groups('district')
    """

    name: str
    _: KW_ONLY
    size: Hyperparameter | None = None

    by = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_name(self.name, "name")

    @property
    def label(self) -> str:
        return f"groups({self.name})"


@dataclass(frozen=True, repr=False)
class Field(Stated):
    """A surface over the map, for `Points`.

    By default it is a broad surface plus finer detail, and the size of each is learned.

    Args:
        by: With `"group"`, each group departs from the shared surface by a learned amount, so the ratio of two groups
            is flat unless the data say otherwise. With `"time"`, the map changes. A covariate of the raster works as
            it does for `Trend`.
        size: The standard deviation of the log factor, or its prior. If it is given, there is no separate detail.

    Example:
        >>> pp.terms.Field(by="group")
        Field(by='group')
    """

    by: str | None = None
    _: KW_ONLY
    size: Hyperparameter | None = None

    @property
    def label(self) -> str:
        return "field"


def changes_with_time(term: Stated) -> bool:
    """Whether it is the map that changes. Its `by` then names no covariate."""
    return isinstance(term, Field) and term.by == TIME


def _check_name(name: object, argument: str) -> None:
    if not isinstance(name, str):
        raise TypeError(
            f"{argument} must be the name of a covariate, not a {type(name).__name__}. Give the column itself to the "
            "data, among its `covariates`."
        )
