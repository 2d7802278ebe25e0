"""From the command's options to a model."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

import jaxpp as pp
from jaxpp.cli import terms
from jaxpp.cli.tables import covariate_names, number_or_text, split
from jaxpp.models.registry import FOR_MAPS, MODELS, default_name

KERNELS: dict[str, type] = {
    "gaussian": pp.kernels.Gaussian,
    "von-mises": pp.kernels.VonMises,
    "rectangular": pp.kernels.Rectangular,
    "increasing": pp.kernels.Increasing,
    "decreasing": pp.kernels.Decreasing,
    "bathtub": pp.kernels.Bathtub,
    "hump": pp.kernels.Hump,
}


def model(options: argparse.Namespace, data: object) -> Any:
    """Make the model named by `--model`, or else the default."""
    if options.frailty and not terms.on_subjects(options):
        raise ValueError("--frailty needs data on subjects. Name their columns with --subject, --event or --censored.")
    if terms.asked_for(options):
        return _additive(options, data)
    default = "gamma-chain" if options.frailty else default_name(data, with_kernel=options.kernel is not None)
    name = options.model or default
    kind = _named(name, MODELS, "--model")
    arguments: dict[str, object] = {}
    if isinstance(data, pp.Points) and kind not in [MODELS[each] for each in FOR_MAPS]:
        raise ValueError(f"For points, --model must be {' or '.join(sorted(FOR_MAPS))}; not '{name}'.")
    bins = _bins(options.bins, for_points=isinstance(data, pp.Points))
    given = {"bins": bins, "kernel": _kernel(options), "frailty": options.frailty or None}
    for option, value in given.items():
        if value is not None and not hasattr(kind, option):
            raise ValueError(f"--{option} does not apply to {name}, which has no {option}.")
        arguments |= {} if value is None else {option: value}
    return kind(**arguments)


def _additive(options: argparse.Namespace, data: object) -> pp.Additive:
    for option in (option for option in ("bins", "kernel", "centre") if getattr(options, option) is not None):
        raise ValueError(f"--{option} does not apply to additive, which has no {option}.")
    spelled = {name.casefold(): name for name in covariate_names(options) or ()}

    def covariate(column: str | None) -> Any:
        """The library calls the one covariate of event times "group"."""
        if not column:
            return None
        if isinstance(data, pp.Points):
            return terms.own_name(options, column) or column
        return "group" if isinstance(data, pp.Events) else spelled[column.casefold()]

    trends = options.trend or [""] * (options.rough or terms.on_subjects(options))  # Subjects need a baseline.
    found: list[Any] = [pp.terms.Trend(covariate(by), rough=options.rough) for by in trends]
    found += [pp.terms.Cycle(number_or_text(period), covariate(by)) for period, by in terms.with_by(options, "cycle")]
    for columns, by in terms.with_by(options, "smooth"):
        names: Any = tuple(map(covariate, split(columns)))
        found.append(pp.terms.Smooth(names[0] if len(names) == 1 else names, covariate(by)))
    found += [pp.terms.Groups(covariate(column)) for column in options.groups or ()]
    if isinstance(data, pp.Points):  # Unless they are told otherwise, groups and times get a term too.
        found += [pp.terms.Trend()] * (options.time is not None and not trends and not options.cycle)
        found += [pp.terms.Field(covariate(by)) for by in options.field or [options.group]]
    return pp.Additive(*found, dispersion=options.dispersion, frailty=options.frailty or None)


def _bins(text: str | None, *, for_points: bool) -> object:
    pair = re.fullmatch(r"(\d+) ?[x,] ?(\d+)", text or "")
    return (int(pair[1]), int(pair[2])) if pair and for_points else number_or_text(text)


def _kernel(options: argparse.Namespace) -> object:
    kind = None if options.kernel is None else _named(options.kernel, KERNELS, "--kernel")
    if (kind in (pp.kernels.Bathtub, pp.kernels.Hump)) != (options.centre is not None):
        raise ValueError("--centre and --kernel bathtub or hump go together: give both, or neither.")
    if kind is None or options.centre is None:
        return kind and kind()
    centre = [number_or_text(part) for part in options.centre]
    return kind(centre[0] if len(centre) == 1 else centre)


def _named(name: str, kinds: Mapping[str, type], option: str) -> type:
    """Look a name up in any case, and with or without hyphens."""
    kind = {known.replace("-", ""): kind for known, kind in kinds.items()}.get(re.sub("[-_ ]", "", name.lower()))
    if kind is None:
        raise ValueError(f"{option} must be one of {', '.join(kinds)}; not '{name}'.")
    return kind
