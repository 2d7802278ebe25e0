"""The options for the terms of an additive model."""

import argparse

OPTIONS = ("trend", "rough", "cycle", "smooth", "groups", "field", "dispersion", "forecast")
ENDINGS = ("event", "censored", "outcome", "upper")  # the options that say how each subject's row ends


def on_subjects(options: argparse.Namespace) -> bool:
    """Whether the options name a column that only subjects have."""
    return any(getattr(options, name) is not None for name in (*ENDINGS, "subject"))


def asked_for(options: argparse.Namespace) -> bool:
    """Whether the options call for `Additive`. For counts or events over time, covariates do too.

    For points, so do groups and times.
    """
    on_a_line = options.x is None and options.y is None and not on_subjects(options)
    if options.model is not None:
        return options.model.lower() == "additive"
    if options.x is not None and (options.group or options.time):
        return True
    return bool(given(options) or (on_a_line and (options.covariates or options.categorical)))


def given(options: argparse.Namespace) -> list[str]:
    """Name those of its options that were given."""
    return [name for name in OPTIONS if getattr(options, name) is not None and getattr(options, name) is not False]


def with_by(options: argparse.Namespace, option: str) -> list[tuple[str, str | None]]:
    """Read each `--option VALUE [BY]`."""
    found = getattr(options, option) or ()
    for values in (values for values in found if len(values) > 2):
        raise ValueError(f"--{option} takes a value and perhaps a column, not {' '.join(values)}. Repeat it for more.")
    return [(value, by[0] if by else None) for value, *by in found]


def columns(options: argparse.Namespace) -> list[str]:
    """Return the columns that the terms or --curves name."""
    named = [*(options.trend or ()), *(by for _, by in with_by(options, "cycle"))]
    for names, by in with_by(options, "smooth"):
        named += [by, *map(str.strip, names.split(","))]
    named += [*(options.field or ()), *(options.groups or ()), options.curves]
    return [name for name in named if name and own_name(options, name) is None]


def own_name(options: argparse.Namespace, column: str) -> str | None:
    """Return what the library calls the column of the points' groups or times, if this is one of those."""
    for name in ("group", "time") if options.x is not None else ():
        if (given := getattr(options, name)) and column.casefold() in (name, given.casefold()):
            return name
    return None
