"""Print how long a repeat of a simulation study takes, with squared error and coverage as its metrics.

    python experiments/benchmarks/studies.py {baseline,models,cores,memory,paths,resimulated} [--release DIR]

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
    "IndependentGamma(12)": 256,
    "IndependentGamma()": 128,
    "VoronoiSteps()": 32,
    "LogGaussian()": 16,
    "KernelMixture()": 16,
    "ShrinkageMixture()": 16,
}
RESIMULATING = ("GammaChain()", "IndependentGamma(12)", "LogGaussian()", "VoronoiSteps()")


class Contender(NamedTuple):
    model: str  # or "C"
    repeats: int
    cores: int = 1
    general: bool = False  # whether `simulate` is a plain function, so that no repeat runs wholly in compiled code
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


def study_runner(written: str, general: bool) -> Callable[[int, int], Figures]:
    """Return a function of a seed and a count, which runs a study and gives its times a repeat and its shares."""
    import jaxpp as pp

    models = {"model": model_from(written)}
    metrics = {"ise": pp.metrics.integrated_squared_error(truth), "coverage": pp.metrics.coverage(truth)}
    seconds: Figures = collections.defaultdict(float)
    if not general:
        from jaxpp.studies import compiled

        compiled.make_call = clocked(compiled.make_call, "compiled", seconds)
    simulate = (lambda seed: pp.simulate(truth, (0, 10), seed=seed)) if general else pp.PoissonProcess(truth, (0, 10))
    study = clocked(lambda **size: pp.study(simulate, models, metrics, **size), "whole", seconds)

    def run(seed: int, repeats: int) -> Figures:
        seconds.update(compiled=0, whole=0)
        table = study(seed=seed, repeats=repeats)
        assert table["error"].isna().all(), table["error"].dropna().iloc[0]
        figures = {name: 1e3 * value / repeats for name, value in seconds.items()}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return figures | {"converged": table["converged"].mean(), "coverage": table["coverage"].mean(), "peak": peak}

    return run


def model_from(written: str) -> Any:
    from numpyro.distributions import Exponential

    import jaxpp as pp

    return eval(written, {**vars(pp), "Exponential": Exponential})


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


def serve(model: str, cores: int, general: bool) -> None:
    """Answer the requests on standard input. Libraries size their threads at import, so pinning comes first."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    run = c_runner() if model == "C" else study_runner(model, general)
    for seed, repeats in map(json.loads, sys.stdin):
        print(json.dumps(run(seed, repeats)), flush=True)


def measure(contenders: Sequence[Contender], turns: int) -> list[Figures]:
    """Return each contender's figures: medians of the times, and means of the shares."""
    with contextlib.ExitStack() as stack:
        workers = []
        for model, _, cores, general, package in contenders:
            command = [sys.executable, __file__, "--serve", json.dumps([model, cores, general])]
            environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(stack.enter_context(subprocess.Popen(command, env=environment, **pipes)))

        def ask(worker: Any, seed: int, repeats: int) -> Figures:
            print(json.dumps([seed, repeats]), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        sized = [(worker, each.repeats) for worker, each in zip(workers, contenders, strict=True)]
        firsts = [ask(worker, 0, 1)["whole"] / 1e3 for worker, _ in sized]
        for worker, repeats in sized:
            ask(worker, 0, min(repeats, 32))
        answers = [[ask(worker, 1 + turn, repeats) for worker, repeats in sized] for turn in range(turns)]
    summaries = {"converged": statistics.mean, "coverage": statistics.mean}
    return [
        {name: summaries.get(name, statistics.median)([row[name] for row in rows]) for name in rows[0]}
        | {"first": first}
        for first, *rows in zip(firsts, *answers, strict=True)
    ]


def baseline(options: argparse.Namespace) -> None:
    ours, c = measure([Contender(PAPER, 2048), Contender("C", 24)], options.turns)
    print("| A repeat | C, to an ESS of 400 | Ratio | Python | Converged |\n|--:|--:|--:|--:|--:|")
    ratio, python = c["whole"] / ours["whole"], ours["whole"] - ours["compiled"]
    print(f"| {ours['whole']:.2f} ms | {c['whole']:.1f} ms | {ratio:.1f} | {python:.3f} ms | {ours['converged']:.2%} |")


def models(options: argparse.Namespace) -> None:
    kinds = {"a `PoissonProcess`": {}, "a function": {"general": True}}
    kinds |= {"the other version": {"general": True, "package": options.release}} if options.release else {}
    print("| Model |" + "".join(f" With {name} | First repeat | Converged |" for name in kinds))
    print("|---|" + "--:|" * 3 * len(kinds))
    for model in (model for model in MODELS if any(text in model for text in options.only)):
        results = measure([Contender(model, MODELS[model], **each) for each in kinds.values()], options.turns)
        cells = (f"{each['whole']:,.1f} ms | {each['first']:.0f} s | {each['converged']:.0%}" for each in results)
        print(f"| `{model}` | {' | '.join(cells)} |", flush=True)


def cores(options: argparse.Namespace) -> None:
    print("| Model | One core | Two cores | Gain |\n|---|--:|--:|--:|")
    for model, repeats in ((PAPER, 2048), ("VoronoiSteps()", 128)):
        if any(text in model for text in options.only):
            one, two = (
                each["whole"] for each in measure([Contender(model, repeats, n) for n in (1, 2)], options.turns)
            )
            print(f"| `{model}` | {one:.2f} ms | {two:.2f} ms | {one / two:.2f} |", flush=True)


def memory(_: argparse.Namespace) -> None:
    print("| Repeats | Peak memory |\n|--:|--:|")
    for repeats in (1000, 100_000):
        print(f"| {repeats:,} | {measure([Contender(PAPER, repeats, 2)], 1)[0]['peak']:.2f} GB |", flush=True)


def paths(options: argparse.Namespace) -> None:
    """A metric of one's own sends the same repeats down the general path. Gaps are in standard errors of the means."""
    import jaxpp as pp

    process, ready = pp.PoissonProcess(truth, (0, 10)), pp.metrics
    metrics = {
        "Squared error": ready.integrated_squared_error(),
        "Coverage": ready.coverage(),
        "Width": ready.band_width(),
    }
    print("| Model |" + "".join(f" {name}, compiled | General | Gap |" for name in metrics) + "\n|---|" + "--:|" * 9)
    for written in (model for model in RESIMULATING if any(text in model for text in options.only)):
        one, other = (
            pp.summarise(pp.study(process, {"model": model_from(written)}, metrics | extra, repeats=128)).iloc[0]
            for extra in ({}, {"own": lambda posterior: 0})
        )
        cells = (
            f"{one[name]:.4g} | {other[name]:.4g} | {abs(one[name] - other[name]) / one[f'{name}_mcse']:.2f}"
            for name in metrics
        )
        print(f"| `{written}` | {' | '.join(cells)} |", flush=True)


def resimulated(options: argparse.Namespace) -> None:
    """Compare the worst ESS of resimulated problems with that of the same events, prepared on the host.

    The problem that they are resimulated from is of a flat rate, with 200 events.
    """
    import cases
    import jax
    import jax.numpy as jnp
    import numpy as np

    import jaxpp as pp

    rates = {
        "Wave, 200 events": lambda x: 100 * (2 + jnp.sin(4 * np.pi * x)),
        "Jump, 60": lambda x: jnp.where(x < 0.6, 20.0, 120.0),
        "Peak, 250": lambda x: 10 + 2400 * jnp.exp(-(((x - 0.3) / 0.056) ** 2)),
    }
    like = pp.PoissonProcess(200, (0, 1))._typical_data
    print("| Model |" + "".join(f" {name} |" for name in rates) + "\n|---|" + "--:|" * len(rates))
    for written in (model for model in RESIMULATING if any(text in model for text in options.only)):
        model = model_from(written).with_defaults_from(like)
        problem, resimulate = model.prepare(like), jax.jit(model.resimulate, static_argnums=2)

        @jax.jit
        def draws_from(problem: Any, model: Any = model) -> Any:
            def keep(*both: Any) -> Any:
                return jnp.hstack([model.intensity(*both, cases.POSITIONS), *model.parameters(*both).values()])

            return jax.vmap(lambda key: pp.sample(key, model, problem, 500, 1000, keep=keep))(
                jax.random.split(jax.random.key(0), 16)
            )

        ratios = []
        for rate in rates.values():
            pairs = [
                (resimulate(jax.random.key(seed), problem, rate), model.prepare(pp.PoissonProcess(rate, (0, 1))(seed)))
                for seed in range(6)
            ]
            sizes = np.array([[pp.diagnose(draws_from(each))["ess"].min() for each in pair] for pair in pairs])
            ratios.append(np.exp(np.mean(np.log(sizes[:, 0] / sizes[:, 1]))))
        print(f"| `{written}` | {' | '.join(f'{ratio:.0%}' for ratio in ratios)} |", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (baseline, models, cores, memory, paths, resimulated)}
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
