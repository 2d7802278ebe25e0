"""Compile every sampler's loop for an NVIDIA H100, and count what it would launch. No GPU is needed for that.

    python experiments/benchmarks/gpu.py [CASE ...] [--studies]

It needs the `cuda` extra. If a GPU is present, each sampler is then timed on it and checked against the CPU.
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

import jaxpp as pp
from jaxpp.data.interface import unwrap
from jaxpp.engine import loop
from jaxpp.engine.calls import bytes_needed
from jaxpp.engine.chains import Chains
from jaxpp.engine.devices import Placement
from jaxpp.engine.schedule import Job
from jaxpp.engine.settings import Settings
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
STUDIES = {
    "`GammaChain`, 48 bins": pp.GammaChain(48),
    "`IndependentGamma`, 12 bins": pp.IndependentGamma(12),
    "`LogGaussian`, 48 bins": pp.LogGaussian(48),
    "`VoronoiSteps`": pp.VoronoiSteps(),
}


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
    """Compile the call that `pp.study` would make for 200 events a repeat, with squared error and coverage."""
    process = pp.PoissonProcess(lambda t: 10 * (2 + np.sin(0.4 * np.pi * t)), (0, 10))
    metrics = {"error": pp.metrics.integrated_squared_error(), "coverage": pp.metrics.coverage()}
    print("| Whole repeats | In a call | Launches | Host-decided | Bytes to the host, each | Device memory |")
    print("|---|--:|--:|--:|--:|--:|")
    for title, model in STUDIES.items():
        with forms.only("accelerator"):
            (cell,) = cells_of(process, {"model": model}, metrics, None, np.zeros(2, np.uint32))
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


def timed_fit(case: Case, device: str) -> tuple[float, Any]:
    """Time the second default fit. Returns the seconds, and the summary."""
    data = case.data()
    pp.fit(data, case.model, devices=device, seed=1)
    started = time.perf_counter()
    posterior = pp.fit(data, case.model, devices=device)
    return time.perf_counter() - started, posterior.summary()


def time_and_check(cases: list[Case], device: str) -> None:
    """The gap is the largest between the two devices' posterior means, in Monte Carlo standard errors."""
    print(
        f"\n| Sampler | {jax.devices(device)[0].device_kind} | ESS/s | CPU | ESS/s | Gap |\n|---|--:|--:|--:|--:|--:|"
    )
    disagreeing = []
    for case in cases:
        results = [timed_fit(case, each) for each in (device, "cpu")]
        first, second = (summary for _, summary in results)
        error = np.sqrt(first["sd"] ** 2 / first["ess"] + second["sd"] ** 2 / second["ess"])
        gap = (np.abs(first["mean"] - second["mean"]) / error)[error > 0].max()
        speeds = " | ".join(f"{seconds:.2f} s | {summary['ess'].min() / seconds:,.0f}" for seconds, summary in results)
        print(f"| {case.title} | {speeds} | {gap:.1f} |", flush=True)
        disagreeing += [case.title] * (not gap < 4.5)
    if disagreeing:
        raise SystemExit(f"These differ between the devices by more than chance: {'; '.join(disagreeing)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--only-count", action="store_true", help="do not look for a GPU")
    parser.add_argument("--studies", action="store_true", help="count whole repeats of a study, in place of samplers")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case named {', '.join(sorted(unknown))}")
    cases = [CASES[name] for name in options.cases or CASES]
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    if options.only_count:
        jax.config.update("jax_platforms", "cpu")
        count_repeats() if options.studies else count(cases)
        return
    # Counting needs a process in which JAX has not started a GPU.
    subprocess.run([sys.executable, *sys.argv, "--only-count"], check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    if options.studies:
        print("\nTo time a study, run studies.py.")
    elif jax.default_backend() == "cpu":
        print("\nJAX finds no GPU, so nothing was timed.")
    else:
        time_and_check(cases, jax.default_backend())


if __name__ == "__main__":
    main()
