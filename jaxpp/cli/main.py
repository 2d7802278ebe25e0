"""The `jaxpp` command: its arguments, and how it reports trouble."""

import argparse
import gc
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxpp as pp
from jaxpp import collector
from jaxpp.cli import cache, inputs, models, outputs

# The library's messages name its own arguments.
_AS_OPTIONS: dict[str, Any] = {
    r" \(in Python, [^)]*\)": "",
    r"window=\(start, end\)": "--window START END",
    r"\bnum_(samples|chains)\b": r"--\1",
    r"\b(and|raise) thinning\b": r"\1 --thinning",
    r"`(bins|cumulative|frailty|sheet|subject)`": r"--\1",
    r"use GammaChain\(frailty=True\) or LogGaussian\(frailty=True\)": "add --frailty",
    r"Use GammaChain, LogGaussian or KernelMixture": "Use --model gamma-chain, log-gaussian or kernel-mixture",
    r"LogGaussian\(\) fits": "--model log-gaussian fits",
    r"Use KernelMixture or LogGaussian": "Use --model kernel-mixture or log-gaussian",
    r"pass `\((.*) == 0\)\.rename\('event'\)`": r"use --censored \1",
    r"give the parts as `exposure` in place of window": "fit them in Python with `exposure`; otherwise merge them",
    r"\b([Uu]se) (Kernel|Gamma)(Mixture|Chain)\b": lambda found: (
        f"{found[1]} --model {found[2].lower()}-{found[3].lower()}"
    ),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)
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
    passed = {"num_chains": "chains", "num_samples": "samples", "thinning": "thinning", "seed": "seed"}
    settings = {} if demo else {argument: getattr(options, option) for argument, option in passed.items()}
    gc.freeze()  # Spares the collector many walks over everything that was imported.
    with cache.turned_on():
        posteriors = pp.fit_many(sets.values(), model, **settings) if grouped else [pp.fit(sets[""], model, **settings)]
    fits = {name: outputs.Fit(posterior, posterior.summary()) for name, posterior in zip(sets, posteriors, strict=True)}
    curves = [] if demo else _further_curves(options, list(sets.values()))
    title = "Explosions in British coal mines" if demo else None
    with collector.paused():  # Most of this is importing Matplotlib and h5py.
        names = outputs.write(fits, options.out, title, curves, grouped=grouped)
        gc.freeze()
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


def _further_curves(options: argparse.Namespace, sets: list[Any]) -> list[str]:
    """Name the curves that data on subjects get beside the intensity."""
    return ["cumulative"] * (options.subject is not None) + ["survival"] * all(map(inputs.ends_at_first_event, sets))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpp", description="Estimate the rate of events, with its uncertainty.")
    parser.add_argument("--version", action="version", version=f"jaxpp {pp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the dates of coal-mine explosions", allow_abbrev=False)
    demo.add_argument("--out", metavar="DIR", type=Path, default=Path("jaxpp-demo"), help="default: %(default)s")
    fit = commands.add_parser("fit", help="fit events, points or subjects from a file", allow_abbrev=False)
    add = fit.add_argument
    add(
        "file", metavar="FILE", help="a CSV, TSV or xlsx file of up to 500 MB, perhaps gzipped, or - for standard input"
    )
    add("--out", metavar="DIR", type=Path, required=True, help="the folder for the tables and the picture")
    add = fit.add_argument_group("columns, which decide the type of data").add_argument
    add(
        "--time",
        metavar="COL",
        help="the column of numbers, dates, clock times or durations; optional if there is only one",
    )
    add("--x", metavar="COL", help="for points, the column of the first coordinate")
    add("--y", metavar="COL", help="for points, the column of the second coordinate")
    add(
        "--event",
        metavar="COL",
        help="for survival or recurrent events, the column of 1 or yes (event), 0 or no (censored)",
    )
    add("--censored", metavar="COL", help="in place of --event, a column in which 0 is the event, such as CNSR")
    add("--entry", metavar="COL", help="the column of times at which subjects came under observation")
    add("--subject", metavar="COL", help="the column that names the subject, if one may have several rows")
    add(
        "--count",
        metavar="COL",
        help="the column of counts: from each row's time on, or with --subject since the previous visit",
    )
    add("--exposure", metavar="COL", help="for counts over time, the column of population or effort that rates are per")
    add("--cumulative", action="store_true", help="--count holds totals since time 0")
    add("--covariates", metavar="A,B", help="the columns of covariates; for points, of the raster or the marks")
    add("--raster", metavar="FILE", type=Path, help="for points, a file of cell centres and covariates")
    add("--population", metavar="FILE", type=Path, help="for points with marks, a file of those of all at risk")
    add("--by", metavar="COL", help="fit each group in this column by itself, and draw them together")
    add = fit.add_argument_group("what was observed").add_argument
    window = (
        "START END of observation, repeated for a window with gaps (default: the events' span); "
        "for points, XMIN XMAX YMIN YMAX or a file of GeoJSON or of a polygon's vertices"
    )
    add("--window", metavar="VALUE", nargs="+", action="append", help=window)
    add("--period", metavar="P", help="fold time onto a cycle: a number, or for datetimes also day, week, 12h, ...")
    add("--unit", metavar="U", help="for datetimes and durations, the unit that rates are per (default: day)")
    add("--epoch", choices=("s", "ms"), help="--time holds Unix times, in seconds or milliseconds since 1970")
    add("--timezone", metavar="ZONE", help="for datetimes, the zone of the wall clock, such as Europe/London")
    add("--replicates", metavar="N", type=int, default=1, help="how many runs the file pools (default: 1)")
    add = fit.add_argument_group("reading, where the file does not show how").add_argument
    add("--drop-missing", action="store_true", help="leave out rows that lack a value in a column that is used")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--header-row", metavar="N", type=int, help="the header's row, counting from 1, or 0 if there is none")
    add = fit.add_argument_group("the model and the run").add_argument
    add("--model", metavar="NAME", help=f"one of {', '.join(models.MODELS)} (default: chosen by the data)")
    add("--kernel", metavar="NAME", help=f"for a mixture, one of {', '.join(models.KERNELS)}")
    add("--centre", metavar="VALUE", nargs="+", help="the turning point of a bathtub or hump kernel")
    add(
        "--bins",
        metavar="N",
        help="the number of bins; for points, of cells a side, or such as 128x64 (default: chosen from the data)",
    )
    add("--frailty", action="store_true", help="let subjects differ by a gamma factor (default model: gamma-chain)")
    add("--chains", metavar="N", type=int, help="default: chosen by the model")
    add("--samples", metavar="N", type=int, help="draws kept a chain (default: as many as convergence takes)")
    add("--thinning", metavar="N", type=int, help="steps a kept draw")
    add("--seed", metavar="N", type=int, default=0, help="default: 0")
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.mend(str(message)):
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).splitlines())
    for argument, option in _AS_OPTIONS.items():
        text = re.sub(argument, option, text)
    print(f"jaxpp: {kind}: {text}", file=sys.stderr)
