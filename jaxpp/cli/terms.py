"""The options for the terms of an additive model."""

import argparse
from collections.abc import Callable
from typing import Any

import jaxpp as pp

OPTIONS = ("trend", "rough", "cycle", "smooth", "groups", "dispersion", "forecast")


def asked_for(options: argparse.Namespace) -> bool:
    """Whether the options call for `Additive`. For counts or events over time, covariates do too."""
    on_a_line = all(getattr(options, name) is None for name in ("x", "y", "event", "censored", "subject"))
    if options.model is not None:
        return options.model.lower() == "additive"
    return bool(given(options) or (on_a_line and (options.covariates or options.categorical)))


def given(options: argparse.Namespace) -> list[str]:
    """Name those of its options that were given."""
    return [name for name in OPTIONS if getattr(options, name) is not None and getattr(options, name) is not False]


def stated(options: argparse.Namespace, column: Callable[[str], str] = str) -> list[Any]:
    """Make the terms. `column` turns the name of a file's column into that of its covariate."""

    def with_by(option: str) -> list[tuple[str, str | None]]:
        """Read `--option VALUE [BY]`."""
        for values in (values for values in getattr(options, option) or () if len(values) > 2):
            raise ValueError(
                f"--{option} takes a value and perhaps a column, not {' '.join(values)}. Repeat it for more."
            )
        return [(value, column(by[0]) if by else None) for value, *by in getattr(options, option) or ()]

    trends = options.trend or [""] * options.rough
    found: list[Any] = [pp.terms.Trend(column(by) if by else None, rough=options.rough) for by in trends]
    found += [pp.terms.Cycle(_period(period), by) for period, by in with_by("cycle")]
    for names, by in with_by("smooth"):
        columns: Any = tuple(column(name.strip()) for name in names.split(","))
        found.append(pp.terms.Smooth(columns[0] if len(columns) == 1 else columns, by))
    return found + [pp.terms.Groups(column(name)) for name in options.groups or ()]


def columns(options: argparse.Namespace) -> list[str]:
    """Return the columns that the terms name."""
    named: list[str] = []

    def noted(name: str) -> str:
        named.append(name)
        return name

    stated(options, noted)
    return named


def _period(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
