"""The command's options, and the library's messages in terms of them."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxpp as pp
from jaxpp.cli import models

# The library's messages name its own arguments.
_AS_OPTIONS: dict[str, Any] = {
    r" \(in Python, [^)]*\)": "",
    r"window=\(start, end\)": "--window START END",
    r"\bnum_(samples|chains)\b": r"--\1",
    r"\b(and|raise) thinning\b": r"\1 --thinning",
    r"`(bins|cumulative|dispersion|frailty|sheet|subject)`": r"--\1",
    r"(as|with) an `exposure`(?= it| of 0\.)": r"\1 an --exposure",
    r"`person_time`": "--person-time",
    r"`header_row`": "--header-row",
    r"read the file with `missing='?([^`']*)'?`": r"add --missing \1, and --drop-missing unless it is in a raster",
    r"as in `.* == '?(\w+)'?`": r"with --event-code \1",
    r"use Survival\.from_outcomes": "use --outcome and --no-event",
    r"Use Survival\.from_intervals, with": "Use --time and --upper, with",
    r"censored=(\S+) never occurs": r"--no-event \1 never occurs",
    r", or None if every subject had an event": ", or leave it out if every subject had an event",
    r"Ask for `survival` with `given`, or use `expected_count\(\(start, end\)\)`": "Start later with --given",
    r"Without `cause`, intensities": "Intensities",
    r"Use GammaChain, LogGaussian or Additive": "Use --model gamma-chain, log-gaussian or additive",
    r"Give those to the Points as `time`": "Name their column with --time",
    r"Use LogGaussian, Additive or KernelMixture": "Use --model log-gaussian, additive or kernel-mixture",
    r"\b([Uu]se) LogGaussian\b": r"\1 --model log-gaussian",
    r"Use Additive\.": "Use --model additive.",
    r"`time_window`": "--time-window",
    r"pass their differences": "add --cumulative",
    r"let the edges begin where the first interval does": "add --ending",
    r"add the counts up into weeks": "add the counts up with --every week",
    r"make the column categorical": "name it in --categorical",
    r"Add to the exposure or": "Add to the file of --effort or",
    r"use GammaChain\(frailty=True\) or LogGaussian\(frailty=True\)": "add --frailty",
    r"Use GammaChain, LogGaussian or KernelMixture": "Use --model gamma-chain, log-gaussian or kernel-mixture",
    r"LogGaussian\(\) fits": "--model log-gaussian fits",
    r"Use KernelMixture or LogGaussian": "Use --model kernel-mixture or log-gaussian",
    r"pass `\((.*) == 0\)\.rename\('event'\)`": r"use --censored \1",
    r"give the parts as `exposure` in place of window": "fit them in Python with `exposure`; otherwise merge them",
    r"(?:with )?Additive\(terms\.Trend\(\), (terms\.Cycle\(.*?\))\)": r"with --trend \1",
    r"Fit Additive\(\)": "Use --model additive",
    r"(terms\.)?Trend\(rough=True\)": "--rough",
    r"(?:terms\.)?\b(Trend|Cycle|Smooth|Groups|Field)\((\(.*?\).*?|.*?)\)": lambda found: " ".join(
        [f"--{found[1].lower()}", *re.findall(r"[^\s'(),]+", re.sub("by=|rough=True", "", found[2]))]
    ),
    r"\b(a|any|another|its) (Trend|Cycle|Smooth|Field)\b": lambda found: f"{found[1]} --{found[2].lower()}",
    r"give the data period='?([\w.]*\w)'?": r"use --period \1",
    r"among the `covariates`": "in --covariates",
    r"give rows to predict that have them": "give --forecast a file that has them",
    r", and see `check`": "",
    r"\b([Uu]se) (Kernel|Gamma)(Mixture|Chain)\b": lambda found: (
        f"{found[1]} --model {found[2].lower()}-{found[3].lower()}"
    ),
}


def in_own_terms(message: str) -> str:
    """Replace the library's arguments in a message by the options that stand for them."""
    for argument, option in _AS_OPTIONS.items():
        message = re.sub(argument, option, message)
    return message


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Read the command line. argparse would take a code such as -3.4e38 for an option, unless it is attached."""
    attached: list[str] = []
    for argument in arguments:
        if attached[-1:] == ["--missing"] and not re.match("--[a-z]", argument):
            argument = f"{attached.pop()}={argument}"
        attached.append(argument)
    return _parser().parse_args(attached)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpp", description="Estimate the rate of events, with its uncertainty.")
    parser.add_argument("--version", action="version", version=f"jaxpp {pp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the dates of coal-mine explosions", allow_abbrev=False)
    demo.add_argument("--out", metavar="DIR", type=Path, default=Path("jaxpp-demo"), help="default: %(default)s")
    fit = commands.add_parser("fit", help="fit events, counts, points or subjects from a file", allow_abbrev=False)
    add = fit.add_argument
    formats = "text, a workbook, or a Parquet, Stata or SAS file"
    add("file", metavar="FILE", help=f"{formats} of up to 500 MB, perhaps gzipped, or - for standard input")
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
    add("--event-code", metavar="VALUE", action="append", help="the value in --event that is the event; repeatable")
    add("--censored", metavar="COL", help="in place of --event, a column in which 0 is the event, such as CNSR")
    add("--upper", metavar="COL", help="for interval-censored times, the column of upper ends; --time has the lower")
    add("--outcome", metavar="COL", help="in place of --event, the column of competing causes")
    add("--no-event", metavar="VALUE", help="the value in --outcome that means censoring")
    add("--weights", metavar="COL", help="the column of how many subjects each row stands for")
    add("--entry", metavar="COL", help="the column of times at which subjects came under observation")
    add("--subject", metavar="COL", help="the column that names the subject, if one may have several rows")
    add(
        "--count",
        metavar="COL",
        help="the column of counts: from each row's time on, or with --subject since the previous visit",
    )
    add("--covariates", metavar="A,B", help="the columns of covariates; for points, of the raster or the marks")
    add("--categorical", metavar="A,B", help="covariates whose numbers are the codes of categories")
    raster = "for points, a GeoTIFF, an ASCII grid, or a table of cell centres and covariates; repeatable"
    add("--raster", metavar="FILE", type=Path, action="append", help=raster)
    add("--population", metavar="FILE", type=Path, help="for points with marks, a file of those of all at risk")
    add("--group", metavar="COL", help="for points, the column of labels such as case and control")
    add("--by", metavar="COL", help="fit each group in this column by itself, and draw them together")
    add("--where", metavar="COL=VALUE", action="append", default=[], help="use only these rows; repeatable")
    add = fit.add_argument_group("what the counts mean").add_argument
    exposure = "the column of population or effort that rates are per; it is multiplied by each interval's length"
    exposure += ". For points, a raster FILE of the population per unit of area"
    add("--exposure", metavar="COL", help=exposure)
    person_time = "in place of --exposure, the column of all the time at risk in each row, such as person-years"
    add("--person-time", metavar="COL", help=person_time)
    add("--cumulative", action="store_true", help="--count holds totals so far")
    add("--ending", action="store_true", help="--time ends each interval; a date is the last day in it")
    add("--every", metavar="PERIOD", help="add the rows up into longer intervals: week, month, 6h, ..., or a number")
    add = fit.add_argument_group("what was observed").add_argument
    window = (
        "START END of observation, repeated for a window with gaps (default: the events' span); "
        "for points, XMIN XMAX YMIN YMAX or a file of GeoJSON or of a polygon's vertices"
    )
    add("--window", metavar="VALUE", nargs="+", action="append", help=window)
    add("--time-window", metavar=("START", "END"), nargs=2, action="append", help="for points with --time, as --window")
    add("--effort", metavar="FILE", type=Path, help="in place of --window, a file with each deployment's start and end")
    add("--period", metavar="P", help="fold time onto a cycle: a number, or for datetimes also day, week, 12h, ...")
    add("--unit", metavar="U", help="for datetimes and durations, the unit that rates are per (default: day)")
    add("--epoch", choices=("s", "ms"), help="--time holds Unix times, in seconds or milliseconds since 1970")
    add("--timezone", metavar="ZONE", help="for datetimes, the zone of the wall clock, such as Europe/London")
    add("--replicates", metavar="N", type=int, default=1, help="how many runs the file pools (default: 1)")
    add = fit.add_argument_group("reading, where the file does not show how").add_argument
    missing = "a code for a missing value, such as -9999, or COL=CODE for one column; repeatable"
    add("--missing", metavar="CODE", action="append", default=[], help=missing)
    add("--drop-missing", action="store_true", help="leave out rows that lack a value in a column that is used")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--header-row", metavar="N", type=int, help="the header's row, counting from 1, or 0 if there is none")
    add = fit.add_argument_group("terms and forecasts (model: additive)").add_argument
    by = "with the column BY, one for each of its levels"
    add("--trend", metavar="BY", nargs="?", const="", action="append", help=f"a curve over time; {by}")
    add("--rough", action="store_true", help="the trend can jump")
    cycle = f"PERIOD [BY]: a curve that repeats every day, week, year or number; {by}; repeatable"
    add("--cycle", metavar=("PERIOD", "BY"), nargs="+", action="append", help=cycle)
    smooth = f"COL [BY]: a curved effect of a covariate, or a surface over X,Y; {by}; repeatable"
    add("--smooth", metavar=("COL", "BY"), nargs="+", action="append", help=smooth)
    add("--groups", metavar="COL", action="append", help="a pooled effect for each level of this column; repeatable")
    field = "for points, a surface; BY is the column of --group for one each, or of --time for one that changes"
    add("--field", metavar="BY", nargs="?", const="", action="append", help=field)
    add("--at", metavar="TIME", nargs="+", help="for points with --time, the times to map (default: the average)")
    add("--dispersion", metavar="D", type=float, help="d in the variance m + d m^2; 0 is Poisson (default: learned)")
    add("--forecast", metavar="N|FILE", help="predict the next N intervals, or the rows of a file")
    add = fit.add_argument_group("survival curves").add_argument
    add("--given", metavar="TIME", type=float, help="start the curves at this time, among those who survive to it")
    add("--curves", metavar="COL", help="an average curve for each value of this covariate, with the numbers at risk")
    add("--horizon", metavar="TIME", type=float, help="the end of the restricted means (default: that of follow-up)")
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
