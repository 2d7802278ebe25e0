"""Print how long a repeat of a simulation study takes, with squared error and coverage as its metrics.

    python experiments/benchmarks/studies.py {baseline,models,cores,memory} [--release DIR]

Each contender is a fresh process that is pinned to its cores. They take turns, so that a change in the machine's load
hits all, and figures are medians over the turns after one that compiles. Needs Linux, and `baseline` a C compiler.
"""

import argparse
import collections
import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Figures = dict[str, float]

PAPER = "GammaChain(48, Exponential(0.1), (0.1, 0.1))"
# How each model is written, and the repeats a turn.
MODELS = {
    PAPER: 256,
    "GammaChain()": 256,
    "IndependentGamma()": 256,
    "IndependentGamma(sampler='jump')": 64,
    "VoronoiSteps()": 32,
    "LogGaussian()": 16,
    "KernelMixture()": 3,
    "KernelMixture(sampler='blocked')": 6,
}


class Contender(NamedTuple):
    model: str  # or "C"
    repeats: int
    cores: int = 1
    package: Path | None = None  # a folder with another version of jaxpp


def truth(t: Any) -> Any:
    """On (0, 10) it gives 200 events on average."""
    import numpy as np

    return 10 * (2 + np.sin(0.4 * np.pi * t))


def clocked(call: Callable[..., Any], name: str, seconds: Figures) -> Callable[..., Any]:
    """Wrap a function so that it adds its time to `seconds[name]`."""

    def wrapper(*arguments: Any, **options: Any) -> Any:
        started = time.perf_counter()
        result = call(*arguments, **options)
        seconds[name] += time.perf_counter() - started
        return result

    return wrapper


def study_runner(written: str) -> Callable[[int, int], Figures]:
    """Return a function of a seed and a count, which runs a study and gives its times a repeat and its shares."""
    from numpyro.distributions import Exponential

    import jaxpp as pp
    from jaxpp.engine import calls

    models = {"model": eval(written, {**vars(pp), "Exponential": Exponential})}
    metrics = {"ise": pp.metrics.integrated_squared_error(truth), "coverage": pp.metrics.coverage(truth)}
    seconds: Figures = collections.defaultdict(float)
    calls.make_call = clocked(calls.make_call, "compiled", seconds)
    simulate = clocked(lambda seed: pp.simulate(truth, (0, 10), seed=seed), "simulate", seconds)
    study = clocked(lambda **size: pp.study(simulate, models, metrics, **size), "whole", seconds)

    def run(seed: int, repeats: int) -> Figures:
        seconds.update(compiled=0, simulate=0, whole=0)
        table = study(seed=seed, repeats=repeats)
        assert table["error"].isna().all(), table["error"].dropna().iloc[0]
        figures = {name: 1e3 * value / repeats for name, value in seconds.items()}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return figures | {"converged": table["converged"].mean(), "coverage": table["coverage"].mean(), "peak": peak}

    return run


def c_runner() -> Callable[[int, int], Figures]:
    """The same for the C sampler: the time in which its worst ESS grows by 400, with no warm-up or metric."""
    import baselines
    import cases
    import numpy as np

    import jaxpp as pp

    def milliseconds(seed: int) -> float:
        counts = np.histogram(pp.simulate(truth, (0, 10), seed=seed).times, 48, (0, 10))[0]
        started = time.perf_counter()
        draws = baselines.gamma_chain(counts.astype(float), np.full(48, 10 / 48), 100_000, seed=seed)
        taken = 1e3 * (time.perf_counter() - started)
        return taken * 400 / cases.worst_ess(draws[None, :, [*(cases.POSITIONS * 48).astype(int), 48]])

    return lambda seed, repeats: {"whole": np.mean([milliseconds(seed * repeats + each) for each in range(repeats)])}


def serve(model: str, cores: int) -> None:
    """Answer the requests on standard input. Libraries size their threads at import, so pinning comes first."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    run = c_runner() if model == "C" else study_runner(model)
    for seed, repeats in map(json.loads, sys.stdin):
        print(json.dumps(run(seed, repeats)), flush=True)


def measure(contenders: Sequence[Contender], turns: int) -> list[Figures]:
    """Return each contender's figures: medians of the times, and means of the shares."""
    with contextlib.ExitStack() as stack:
        workers = []
        for model, _, cores, package in contenders:
            command = [sys.executable, __file__, "--serve", json.dumps([model, cores])]
            environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(stack.enter_context(subprocess.Popen(command, env=environment, **pipes)))

        def ask(worker: Any, seed: int, repeats: int) -> Figures:
            print(json.dumps([seed, repeats]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        sized = [(worker, each.repeats) for worker, each in zip(workers, contenders, strict=True)]
        for worker, repeats in sized:
            ask(worker, 0, min(repeats, 32))
        answers = [[ask(worker, 1 + turn, repeats) for worker, repeats in sized] for turn in range(turns)]
    summaries = {"converged": statistics.mean, "coverage": statistics.mean}
    return [
        {name: summaries.get(name, statistics.median)([row[name] for row in rows]) for name in rows[0]}
        for rows in zip(*answers, strict=True)
    ]


def baseline(options: argparse.Namespace) -> None:
    ours, c = measure([Contender(PAPER, 1024), Contender("C", 12)], options.turns)
    print(
        "| A repeat | C, to an ESS of 400 | Ratio | Compiled code | `simulate` | Other Python and NumPy | Converged |"
    )
    print("|--:|--:|--:|--:|--:|--:|--:|")
    parts = ours["compiled"], ours["simulate"], ours["whole"] - ours["compiled"] - ours["simulate"]
    times = " | ".join(f"{part:.2f} ms" for part in parts)
    ratio = c["whole"] / ours["whole"]
    print(f"| {ours['whole']:.2f} ms | {c['whole']:.1f} ms | {ratio:.1f} | {times} | {ours['converged']:.2%} |")


def models(options: argparse.Namespace) -> None:
    packages = [None, options.release] if options.release else [None]
    print("| Model |" + " A repeat | Converged | Coverage |" * len(packages) + "\n|---|" + "--:|" * 3 * len(packages))
    for model in (model for model in MODELS if any(text in model for text in options.only)):
        results = measure([Contender(model, MODELS[model], package=each) for each in packages], options.turns)
        cells = (f"{each['whole']:,.1f} ms | {each['converged']:.0%} | {each['coverage']:.0%}" for each in results)
        print(f"| `{model}` | {' | '.join(cells)} |", flush=True)


def cores(options: argparse.Namespace) -> None:
    print("| Model | One core | Two cores | Gain |\n|---|--:|--:|--:|")
    for model, repeats in ((PAPER, 2048), ("VoronoiSteps()", 256)):
        if any(text in model for text in options.only):
            one, two = (
                each["whole"] for each in measure([Contender(model, repeats, n) for n in (1, 2)], options.turns)
            )
            print(f"| `{model}` | {one:.2f} ms | {two:.2f} ms | {one / two:.2f} |", flush=True)


def memory(_: argparse.Namespace) -> None:
    print("| Repeats | Peak memory |\n|--:|--:|")
    for repeats in (1000, 10_000):
        print(f"| {repeats:,} | {measure([Contender(PAPER, repeats, 2)], 1)[0]['peak']:.2f} GB |", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (baseline, models, cores, memory)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables, nargs="?", default="baseline")
    parser.add_argument("--release", type=Path, help="a checkout of another version, for `models` to time as well")
    parser.add_argument("--turns", type=int, default=5, help="figures are medians over this many runs")
    parser.add_argument("--only", nargs="+", default=[""], help="run the rows whose names contain one of these")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(*json.loads(options.serve))
    else:
        tables[options.table](options)


if __name__ == "__main__":
    main()
