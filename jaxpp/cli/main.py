"""The `jaxpp` command: its arguments, and how it reports trouble."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

import jaxpp as pp
from jaxpp.cli import inputs, models, outputs


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _run(options)
        except (ValueError, OSError, MemoryError) as error:
            print(f"jaxpp: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("jaxpp: interrupted.", file=sys.stderr)
            return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    outputs.check_folder(options.out)
    demo = options.command == "demo"
    grouped = not demo and options.by is not None
    sets = inputs.groups(options) if grouped else {"": pp.datasets.coal() if demo else inputs.data(options)}
    model = None if demo else models.model(options, next(iter(sets.values())))
    settings = {} if demo else {"num_chains": options.chains, "seed": options.seed}
    _cache_compiled_code()
    gc.freeze()  # Spares the collector many walks over everything that was imported.
    posteriors = pp.fit_many(sets.values(), model, **settings) if grouped else [pp.fit(sets[""], model, **settings)]
    fits = {name: outputs.Fit(posterior, posterior.summary()) for name, posterior in zip(sets, posteriors, strict=True)}
    names = outputs.write(fits, options.out, "Explosions in British coal mines" if demo else None, grouped=grouped)
    for name, (posterior, summary) in fits.items():
        if grouped:
            print(f"\n{options.by} = {name}")
        if len(table := posterior.coefficients):
            print(
                table.drop(columns=["ess", "rhat"]).to_string(float_format="{:.4g}".format, index_names=False),
                end="\n\n",
            )
        print(repr(summary))
    print(f"Wrote {', '.join(names)} to {options.out}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpp", description="Estimate the rate of events, with its uncertainty.")
    parser.add_argument("--version", action="version", version=f"jaxpp {pp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the dates of coal-mine explosions", allow_abbrev=False)
    demo.add_argument("--out", metavar="DIR", type=Path, default=Path("jaxpp-demo"), help="default: %(default)s")
    add = commands.add_parser(
        "fit", help="fit events, points or subjects from a CSV file", allow_abbrev=False
    ).add_argument
    add("file", metavar="FILE", type=Path, help="a CSV or TSV file with a header row")
    add("--out", metavar="DIR", type=Path, required=True, help="the folder for the tables and the picture")
    add("--time", metavar="COL", help="the column of numbers or ISO datetimes; optional if there is only one")
    add("--x", metavar="COL", help="for points, the column of the first coordinate")
    add("--y", metavar="COL", help="for points, the column of the second coordinate")
    add("--event", metavar="COL", help="for survival or recurrent events, the column of 1 (event) or 0 (censored)")
    add("--entry", metavar="COL", help="the column of times at which subjects came under observation")
    add("--subject", metavar="COL", help="for recurrent events or counts at visits, the column that names the subject")
    add("--count", metavar="COL", help="the column of events since the subject's previous visit")
    add("--cumulative", action="store_true", help="--count holds totals since time 0")
    add("--covariates", metavar="A,B", help="the columns of covariates; for points, of the raster or the marks")
    add("--raster", metavar="FILE", type=Path, help="for points, a file of cell centres and covariates")
    add("--population", metavar="FILE", type=Path, help="for points with marks, a file of those of all at risk")
    window = (
        "START END of observation, repeated for a window with gaps (default: the events' span); "
        "for points, XMIN XMAX YMIN YMAX or a file of a polygon's vertices"
    )
    add("--window", metavar="VALUE", nargs="+", action="append", help=window)
    add("--period", metavar="P", help="fold time onto a cycle: a number, or for datetimes also day, week, 12h, ...")
    add("--unit", metavar="U", default="day", help="for datetimes, the unit that rates are per (default: day)")
    add("--timezone", metavar="ZONE", help="for datetimes, the zone of the wall clock, such as Europe/London")
    add("--replicates", metavar="N", type=int, default=1, help="how many runs the file pools (default: 1)")
    add("--by", metavar="COL", help="fit each group in this column by itself, and draw them together")
    add("--model", metavar="NAME", help=f"one of {', '.join(models.MODELS)} (default: chosen by the data)")
    add("--kernel", metavar="NAME", help=f"for a mixture, one of {', '.join(models.KERNELS)}")
    add("--centre", metavar="VALUE", nargs="+", help="the turning point of a bathtub or hump kernel")
    add("--bins", metavar="N", help="the number of bins (default: chosen from the data)")
    add("--chains", metavar="N", type=int, help="default: chosen by the model")
    add("--seed", metavar="N", type=int, default=0, help="default: 0")
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxpp: warning: {message}", file=sys.stderr)


def _cache_compiled_code() -> None:
    """Keep compiled code in the user's cache folder, unless they have set up JAX's cache or it is read-only."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = platformdirs.user_cache_path("jaxpp")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
