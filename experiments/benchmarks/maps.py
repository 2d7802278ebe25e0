"""Time the log-Gaussian map against NUTS, and as the points grow.

    python experiments/benchmarks/maps.py nuts --data DIR
    python experiments/benchmarks/maps.py size

`--data` holds bei.csv from spatstat.data. `nuts` compares the worst ESS a second of the second call.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpp as pp


def bei(folder: Path) -> pp.Points:
    return pp.Points(pd.read_csv(folder / "bei.csv")[["x", "y"]], [(0, 1000), (0, 500)])


def nuts(options: argparse.Namespace) -> None:
    """NUTS has the same lattice, prior and likelihood, with a standard normal for each mode."""
    import jax
    import jax.numpy as jnp
    from cases import worst_ess
    from numpyro.infer import MCMC, NUTS

    from jaxpp.likelihoods.lattice import Draw
    from jaxpp.posterior.diagnostics.landmarks import landmarks

    data, model = bei(options.data), pp.LogGaussian()
    positions, problem = landmarks(data._data), jax.device_put(model.prepare(data))
    pp.fit(data, model, num_samples=4, num_warmup=0)
    start, posterior = time.perf_counter(), pp.fit(data, model, seed=1)
    seconds = time.perf_counter() - start
    parameters = [posterior.params[name].draws[..., None] for name in ("lengthscale", "amplitude", "mean")]
    ours = worst_ess(np.concatenate([*parameters, posterior.intensity(positions * [1000, 500]).draws], 2)) / seconds
    print(f"LogGaussian: {ours:.2f} ESS/s over {seconds:.0f} s", flush=True)

    def unpack(position: dict) -> tuple[Draw, jax.Array]:
        values, log_prior = problem.prior.constrain(position["free"])
        modes = jnp.sqrt(problem.prior.variances(values)) * position["white"]
        return Draw(problem.prior.log_levels(modes), values.coefficients), log_prior

    def potential(position: dict) -> jax.Array:
        draw, log_prior = unpack(position)
        return jnp.sum(position["white"] ** 2) / 2 - log_prior - problem.likelihood.evaluate(draw)[0]

    def watched(position: dict) -> jax.Array:
        return jnp.append(position["free"], model.family(problem).watched(unpack(position)[0], positions))

    mcmc = MCMC(NUTS(potential_fn=potential), num_warmup=300, num_samples=options.draws, progress_bar=False)
    start = time.perf_counter()
    mcmc.run(jax.random.key(0), init_params={"free": problem.moments.mean, "white": 0 * problem.scales})
    draws = np.asarray(jax.vmap(watched)(mcmc.get_samples()))
    seconds = time.perf_counter() - start
    theirs = worst_ess(draws[None]) / seconds
    print(f"NUTS: {theirs:.2f} ESS/s over {seconds:.0f} s. The ratio is {ours / theirs:.1f}.")


def size(_: argparse.Namespace) -> None:
    """Time a step for few points and for many, and then the whole fit to the many."""
    import jax

    model, square = pp.LogGaussian(256), [(0, 1), (0, 1)]
    for count in (1_000, 1_000_000):
        data = pp.simulate(lambda x, y, count=count: count / 1.13 * np.exp(np.sin(20 * x) * np.cos(15 * y)), square)
        problem, key, step = jax.device_put(model.prepare(data)), jax.random.key(0), jax.jit(model.step)
        state = jax.block_until_ready(step(key, model.init(key, problem), problem)[0])
        start, gradients = time.perf_counter(), 0
        for each in jax.random.split(key, 20):
            gradients += 1 + int(step(each, state, problem)[1].leapfrog_steps)
        print(f"{len(data):,} points: {1e3 * (time.perf_counter() - start) / gradients:.2f} ms a leapfrog step")
    start, posterior = time.perf_counter(), pp.fit(data, model)
    posterior.intensity().to_frame()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{posterior!r}\nThe fit and the table of its map took {seconds:.0f} s. Peak memory: {peak:.2f} GB")


def main() -> None:
    tasks = {each.__name__: each for each in (nuts, size)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--draws", type=int, default=700, help="of NUTS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pp.ConvergenceWarning)
    tasks[options.task](options)


if __name__ == "__main__":
    main()
