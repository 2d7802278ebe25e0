"""The `jaxpp` command: its steps, and how it reports trouble."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jaxpp as pp
from jaxpp.cli import cache, inputs, lifetimes, models, outputs, points, rows
from jaxpp.cli.options import in_own_terms, parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack the letters of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _run(options)
        except (ValueError, OSError, MemoryError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            print("jaxpp: interrupted.", file=sys.stderr)
            return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    outputs.check_folder(options.out)
    demo = options.command == "demo"
    grouped = not demo and options.by is not None
    sets = {"": pp.datasets.coal()} if demo else inputs.datasets(options)
    model = None if demo else models.model(options, next(iter(sets.values())))
    ahead = {} if demo or options.forecast is None else rows.to_forecast(options, sets)
    curves = None if demo else lifetimes.asked_for(options, list(sets.values()))
    at = None if demo or options.at is None else points.times_to_map(options, sets[""])
    passed = {"num_chains": "chains", "num_samples": "samples", "thinning": "thinning", "seed": "seed"}
    settings = {} if demo else {argument: getattr(options, option) for argument, option in passed.items()}
    cache.turn_on()
    posteriors = pp.fit_many(sets.values(), model, **settings) if grouped else [pp.fit(sets[""], model, **settings)]
    fits = {
        name: outputs.Fit(posterior, posterior.summary(), ahead.get(name))
        for name, posterior in zip(sets, posteriors, strict=True)
    }
    title = "Explosions in British coal mines" if demo else None
    wanted = outputs.Wanted(title, grouped, not demo and options.subject is not None, curves, at)
    names = outputs.write(fits, options.out, wanted)
    for name, (posterior, summary, _) in fits.items():
        if grouped:
            print(f"\n{options.by} = {name}")
        if len(table := posterior.coefficients):
            print(
                table.drop(columns=["ess", "rhat"]).to_string(float_format="{:.4g}".format, index_names=False),
                end="\n\n",
            )
        print(in_own_terms(repr(summary)))
    print(f"Wrote {', '.join(names)} to {options.out}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.mend(str(message)):
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"jaxpp: {kind}: {in_own_terms(' '.join(str(message).splitlines()))}", file=sys.stderr)
