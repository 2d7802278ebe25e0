"""Count what each sampler would launch on an NVIDIA H100, and time it beside the CPU if a GPU is present.

    python experiments/benchmarks/gpu.py [CASE ...] [--studies] [--only-count | --only-time] [--chains N]

It needs the `cuda` extra, but counting needs no GPU. Timing also checks that the two devices' results agree.
"""

import argparse
import functools
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gpu_cost
import jax
import numpy as np
from studies import truth

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.engine import loop
from jaxpp.engine.calls import bytes_needed
from jaxpp.engine.chains import Chains
from jaxpp.engine.devices import Placement
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings
from jaxpp.machine import core_count
from jaxpp.numerics import forms
from jaxpp.posterior.diagnostics.landmarks import watched_positions
from jaxpp.studies.design import cells_of
from jaxpp.studies.plan import plan_for
from jaxpp.studies.repeat import Request, run_repeats, shapes_of_paused
from jaxpp.terms import Cycle, Smooth, Trend

CHAINS = 1024


class Case(NamedTuple):
    title: str
    model: Any
    data: Callable[[], Any]


def coal_by_decade() -> pp.Events:
    return pp.Events(pp.datasets.coal().times, period=10)


def points(count: int) -> pp.Points:
    return pp.Points(np.random.default_rng(0).beta(2, 3, (count, 2)), [(0, 1), (0, 1)])


def subjects() -> pp.Survival:
    rng = np.random.default_rng(0)
    dose = rng.normal(size=500)
    survived = rng.exponential(np.exp(-0.5 * dose))
    return pp.Survival(np.minimum(survived, 2), survived < 2, covariates={"dose": dose})


def weeks(groups: int) -> pp.Counts:
    week, group = np.divmod(np.arange(520 * groups), groups)
    counts = np.random.default_rng(0).poisson(30 * np.exp(0.5 * np.sin(2 * np.pi * week / 52) + week / 1000))
    return pp.Counts(counts, week, covariates={"group": group.astype(str)} if groups > 1 else None)


coal, blocked = pp.datasets.coal, pp.KernelMixture(sampler="blocked")
CASES = {
    "chain": Case("`GammaChain`, 48 bins", pp.GammaChain(48), coal),
    "chain-1024": Case("`GammaChain`, 1,024 bins", pp.GammaChain(1024), coal),
    "chain-circle": Case("`GammaChain`, 1,024 bins on a circle", pp.GammaChain(1024), coal_by_decade),
    "gibbs": Case("`GammaChain`, Gibbs, 1,024 bins", pp.GammaChain(1024, sampler="gibbs"), coal),
    "jump": Case("`IndependentGamma`, jump", pp.IndependentGamma(sampler="jump"), coal),
    "log-gaussian": Case("`LogGaussian`, 48 bins", pp.LogGaussian(48), coal),
    "log-gaussian-circle": Case("`LogGaussian`, 512 bins on a circle", pp.LogGaussian(512), coal_by_decade),
    "chain-cox": Case("`GammaChain`, 500 subjects with a covariate", pp.GammaChain(), subjects),
    "chain-frailty": Case("`GammaChain`, bladder with a frailty", pp.GammaChain(frailty=True), pp.datasets.bladder),
    "log-gaussian-cox": Case("`LogGaussian`, 500 subjects with a covariate", pp.LogGaussian(), subjects),
    "additive": Case("`Additive`, a trend and a year", pp.Additive(Trend(), Cycle(52)), functools.partial(weeks, 1)),
    "additive-by": Case(
        "`Additive`, both by 8 groups", pp.Additive(Trend("group"), Cycle(52, "group")), functools.partial(weeks, 8)
    ),
    "additive-colon": Case("`Additive`, colon", pp.Additive(Trend("obstruct"), Smooth("age")), pp.datasets.colon),
    "additive-map": Case("`Additive`, a map of 500 points", pp.Additive(), functools.partial(points, 500)),
    "map": Case("`LogGaussian`, a map of 64 x 64 cells", pp.LogGaussian(64), functools.partial(points, 500)),
    "voronoi": Case("`VoronoiSteps`", pp.VoronoiSteps(), coal),
    "voronoi-circle": Case("`VoronoiSteps` on a circle", pp.VoronoiSteps(), coal_by_decade),
    "published": Case("`VoronoiSteps`, published", pp.VoronoiSteps(sampler="published"), coal),
    "blocked": Case("Blocked, 500 points", blocked, functools.partial(points, 500)),
    "blocked-5000": Case("Blocked, 5,000 points", blocked, functools.partial(points, 5000)),
    "cox": Case("Blocked, 500 subjects with a covariate", blocked, subjects),
    "stick": Case("Stick, 500 points", pp.KernelMixture(sampler="stick"), functools.partial(points, 500)),
    "urn": Case("Urn", pp.KernelMixture(sampler="urn"), coal),
}
STUDIES = {  # with the number of repeats that are timed
    "`GammaChain`, 48 bins": (pp.GammaChain(48), 4096),
    "`IndependentGamma`, 12 bins": (pp.IndependentGamma(12), 4096),
    "`LogGaussian`, 48 bins": (pp.LogGaussian(48), 1024),
    "`VoronoiSteps`": (pp.VoronoiSteps(), 168),
}
WAVE = pp.PoissonProcess(truth, (0, 10))
METRICS = {"error": pp.metrics.integrated_squared_error(), "coverage": pp.metrics.coverage()}
LARGEST_GAP = 4.5  # Monte Carlo standard errors


def loop_cost(model: Any, data: Any) -> gpu_cost.Cost:
    """Compile the call that `pp.fit` would make, with as many chains in it as an accelerator gets."""
    settings, words = Settings(num_chains=CHAINS), np.zeros(2, np.uint32)
    with forms.only("accelerator"):
        job = Job(model, model.prepare(data), watched_positions(unwrap(data)), words, settings)
        calls = Chains(job, Placement.choose(1), jobs=1).calls
    model, mesh, *arrays = calls.arguments()
    with jax.enable_x64(job.dtype == np.float64):
        return gpu_cost.cost(functools.partial(loop.advance, model, mesh), *arrays)


def count(cases: list[Case]) -> None:
    print("| Sampler | Launches a step | Host-decided | Launches in the loop | Host-decided | Device memory |")
    print("|---|--:|--:|--:|--:|--:|")
    for title, model, data in cases:
        step, whole = gpu_cost.step_cost(model, data(), CHAINS), loop_cost(model, data())
        if whole.loose_products:
            raise SystemExit(f"{title} has {whole.loose_products} matrix products that a GPU would round to 10 bits.")
        counts = f"{step.launches:,} | {step.open_loops} | {whole.launches:,} | {whole.open_loops}"
        print(f"| {title} | {counts} | {bytes_needed(whole.compiled) / 1e6:,.0f} MB |", flush=True)


def count_repeats() -> None:
    """Compile the call that `pp.study` would make."""
    print("| Whole repeats | In a call | Launches | Host-decided | Bytes to the host, each | Device memory |")
    print("|---|--:|--:|--:|--:|--:|")
    for title, (model, _) in STUDIES.items():
        with forms.only("accelerator"):
            (cell,) = cells_of(WAVE, {"model": model}, METRICS, None, np.zeros(2, np.uint32))
            plan = plan_for(cell, "model", Settings(many=True))
            repeats = plan.repeats_a_call(Placement.choose(1), 100_000)
            numbers, one = np.zeros(repeats, np.int32), np.ones((), np.int32)
            request = Request(numbers, numbers.astype(np.uint32), numbers, one > 0, one, one)
            arguments = plan.inputs, request, shapes_of_paused(plan.program, plan.inputs, repeats)
            whole = gpu_cost.cost(functools.partial(run_repeats, plan.program), *arguments)
        if whole.loose_products:
            raise SystemExit(f"{title} has {whole.loose_products} matrix products that a GPU would round to 10 bits.")
        returned = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(whole.compiled.out_info[0]))
        counts = f"{repeats:,} | {whole.launches:,} | {whole.open_loops} | {returned / repeats:.0f}"
        print(f"| {title} | {counts} | {bytes_needed(whole.compiled) / 1e6:,.0f} MB |", flush=True)


def timed(call: Callable[..., Any], device: str) -> tuple[float, Any]:
    """Return the seconds and the result of a second call, whose code the first has compiled."""
    call(devices=device, seed=1)
    started = time.perf_counter()
    result = call(devices=device, seed=0)
    return time.perf_counter() - started, result


def time_fits(cases: list[Case], device: str, chains: int | None) -> dict[str, float]:
    """Return the gaps: for each case, the largest between the two devices' posterior means, in standard errors."""
    print("| Sampler | GPU | Chains | ESS/s | CPU | Chains | ESS/s | Gap |\n|---|" + "--:|" * 7)
    gaps = {}
    for title, model, data in cases:
        fit = functools.partial(pp.fit, data(), model, num_chains=chains)
        summaries, cells = [], []
        for seconds, posterior in (timed(fit, each) for each in (device, "cpu")):
            summaries.append(summary := posterior.summary())
            count, speed = posterior.diagnostics["num_chains"], summary["ess"].min() / seconds
            cells.append(f"{seconds:.2f} s | {count:,} | {speed:,.0f}")
        first, second = summaries
        error = np.sqrt(first["sd"] ** 2 / first["ess"] + second["sd"] ** 2 / second["ess"])
        gaps[title] = (np.abs(first["mean"] - second["mean"]) / error)[error > 0].max()
        print(f"| {title} | {' | '.join(cells)} | {gaps[title]:.1f} |", flush=True)
    return gaps


def time_repeats(device: str) -> dict[str, float]:
    """Return the gaps: for each model, that between the two devices' mean squared errors, in standard errors."""
    print("| Model | Repeats | GPU, a repeat | Converged | CPU, a repeat | Converged | Gap |\n|---|" + "--:|" * 6)
    gaps = {}
    for title, (model, repeats) in STUDIES.items():
        study = functools.partial(pp.study, WAVE, {"model": model}, METRICS, repeats=repeats)
        results = [timed(study, each) for each in (device, "cpu")]
        first, second = (table["error"] for _, table in results)
        gaps[title] = abs((first - second).mean(skipna=False)) / second.sem()
        cells = (f"{1e3 * seconds / repeats:.2f} ms | {table['converged'].mean():.0%}" for seconds, table in results)
        print(f"| {title} | {repeats:,} | {' | '.join(cells)} | {gaps[title]:.1f} |", flush=True)
    return gaps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--studies", action="store_true", help="take whole repeats of a study, in place of samplers")
    parser.add_argument("--only-count", action="store_true", help="do not look for a GPU")
    parser.add_argument("--only-time", action="store_true", help="do not count launches")
    parser.add_argument("--chains", type=int, help="time fits with this many chains, in place of the default number")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case named {', '.join(sorted(unknown))}")
    cases = [CASES[name] for name in options.cases or CASES]
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    if options.only_count:
        jax.config.update("jax_platforms", "cpu")
        count_repeats() if options.studies else count(cases)
        return
    if not options.only_time:  # Counting needs a process in which JAX has not started a GPU.
        command = [sys.executable, *sys.argv, "--only-count"]
        subprocess.run(command, check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})
        print()
    if (device := jax.default_backend()) == "cpu":
        print("JAX finds no GPU, so nothing was timed.")
        return
    print(f"{jax.devices()[0].device_kind}, beside {core_count()} cores, under JAX {jax.__version__}\n")
    gaps = time_repeats(device) if options.studies else time_fits(cases, device, options.chains)
    if disagreeing := [title for title, gap in gaps.items() if not gap < LARGEST_GAP]:
        raise SystemExit(f"These differ between the devices by more than chance: {'; '.join(disagreeing)}.")


if __name__ == "__main__":
    main()
