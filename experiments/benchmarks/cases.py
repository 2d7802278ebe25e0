"""The posteriors of the speed tables. A case has a run of fixed length, an open-ended one, and a baseline."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import surveillance
import truths
from jax.scipy.special import betaln
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Exponential, ImproperUniform, LogNormal, Normal, Uniform, constraints
from numpyro.infer import MCMC, NUTS

import jaxpp as pp
from jaxpp.likelihoods.cells import Predictor
from jaxpp.likelihoods.frailty import GammaFrailty
from jaxpp.numerics.arrays import on_device
from jaxpp.terms.linear import Unpenalised

POSITIONS = (np.arange(16) + 0.5) / 16
SQUARE = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4


class Contender(NamedTuple):
    run: Callable[[int], Any]  # Takes a seed. This is what is timed.
    watched: Callable[[Any], np.ndarray]  # The intensity at 16 points and the hyperparameters: (chain, draw, quantity).


def worst_ess(watched: np.ndarray) -> float:
    return float(effective_sample_size(watched).min())


def load(name: str, folder: Path | None) -> pp.Events:
    if name == "coal":
        return pp.datasets.coal()
    return truths.gugushvili_data(*{"n4000": ("oscillating", 4000), "simpson": ("simpson", 500)}[name], folder)


def fitted(data: pp.Events | pp.Points, model: Any, names: list[str], chains: int, draws: int) -> dict[str, Contender]:
    places = SQUARE if isinstance(data, pp.Points) else [data.window[0] + np.ptp(data.window) * at for at in POSITIONS]

    def watched(posterior: pp.Posterior) -> np.ndarray:
        intensity = posterior.intensity(places)
        return np.dstack([intensity.draws, *(posterior.params[name].draws for name in names)])

    return {
        "fixed": Contender(lambda seed: pp.fit(data, model, num_chains=chains, num_samples=draws, seed=seed), watched),
        "open": Contender(lambda seed: pp.fit(data, model, num_chains=chains, seed=seed), watched),
    }


def gamma_chain(name: str, bins: int, folder: Path | None) -> dict[str, Contender]:
    data = load(name, folder)
    counts, exposure = data.histogram(np.linspace(0, 1, bins + 1))
    exposure, sweeps = exposure * np.ptp(data.window), max(50_000, 10**7 // bins)
    baselines.library()
    baseline = Contender(
        lambda seed: baselines.gamma_chain(counts, exposure, sweeps, seed=seed),
        lambda draws: draws[None, 2000:, [*(POSITIONS * bins).astype(int), bins]],  # Its first sweeps are warm-up.
    )
    model = pp.GammaChain(bins, Exponential(0.1), (0.1, 0.1))
    return fitted(data, model, ["smoothing"], 64, 2000) | {"baseline": baseline}


def log_gaussian(name: str, bins: int, folder: Path | None) -> dict[str, Contender]:
    data, names = load(name, folder), ["lengthscale", "amplitude"]
    baseline = fitted(data, pp.LogGaussian(bins, sampler="nuts"), names, 8, 1000)["fixed"]
    baseline.run(0)  # Compile it.
    return fitted(data, pp.LogGaussian(bins), names, 32, 1000) | {"baseline": baseline}


def voronoi_steps(name: str, draws: int, _: Path | None) -> dict[str, Contender]:
    data = pp.Events((pp.datasets.coal().times - 1851) / 112, (0, 1)) if name == "coal" else truths.arjas_data(500)
    baselines.library()
    baseline = Contender(
        lambda seed: baselines.voronoi_steps(data.times, POSITIONS, 100 * draws, seed=seed),
        lambda rows: rows[None, 1000:],  # Its first rows are warm-up.
    )
    return fitted(data, pp.VoronoiSteps(5, 4, 0.9, 0.05), ["cells"], 64, draws) | {"baseline": baseline}


def square_blocked(name: str, folder: Path | None) -> dict[str, Contender]:
    rng = np.random.default_rng(0)
    if name == "ridge":
        xy = np.column_stack([rng.random(400), rng.beta(4, 4, 400)])
    elif folder is None:
        xy = (np.repeat(rng.random((39, 2)), 5, axis=0) + 0.03 * rng.normal(size=(195, 2))) % 1
    else:
        xy = np.loadtxt(folder / "redwood.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    baselines.library()
    warnings.filterwarnings("ignore", "50 atoms are too few")
    baseline = Contender(
        lambda seed: baselines.square_blocked(xy, SQUARE, 50_000, 0.05, 20, 10, 50, seed), lambda rows: rows[None, 200:]
    )
    model = pp.KernelMixture(
        pp.kernels.Gaussian(0.05), mass=20, scale=10, base=Uniform(np.zeros(2), 1.0), atoms=50, sampler="blocked"
    )
    return fitted(pp.Points(xy, [(0, 1), (0, 1)]), model, [], 32, 2000) | {"baseline": baseline}


def circle_urn(_: Path | None) -> dict[str, Contender]:
    """500 points from Komaki's intensity. No hyperparameter is learned, so only the intensities count."""
    turn, baseline_sweeps = 2 * np.pi, 40_000
    angles = np.random.default_rng(0).permutation(pp.simulate(lambda u: 60 * (np.sin(u) + 2), (0, turn)).times)[:500]
    baselines.library()
    baseline = Contender(
        lambda seed: baselines.circle_urn(angles, turn * POSITIONS, baseline_sweeps, seed=seed),
        lambda rows: rows[None, 200:, :-1],
    )
    model = pp.ShrinkageMixture(pp.kernels.VonMises(5), mass=turn, sampler="urn")
    return fitted(pp.Events(angles, (0, turn), period=turn), model, [], 64, 600) | {"baseline": baseline}


def cohort(subjects: int) -> pd.DataFrame:
    """Simulate the like of flchain: five covariates, and deaths in a quarter of the subjects."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(subjects, 5)) + rng.normal(size=(subjects, 1)) / 2
    time, end = (
        15_000 * rng.weibull(1.3, subjects) * np.exp(-z @ [0.8, 0.1, 0.05, 0.1, 0]),
        rng.uniform(3500, 5000, subjects),
    )
    return pd.DataFrame(z).assign(futime=np.minimum(time, end), death=time < end)


def flchain(folder: Path | None) -> tuple[pd.DataFrame, pp.Survival]:
    table = cohort(7874) if folder is None else pd.read_csv(folder / "flchain.csv")
    return table, pp.Survival(table["futime"], table["death"], table.drop(columns=["futime", "death"]))


def by_nuts(model: Callable[[], None], names: list[str], *, dense_mass: bool, draws: int = 2000) -> Contender:
    """Run one chain of NumPyro's NUTS. It is compiled once, and that is not timed."""

    @jax.jit
    def nuts(key: jax.Array) -> jax.Array:
        mcmc = MCMC(NUTS(model, dense_mass=dense_mass), num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return jnp.column_stack([mcmc.get_samples()[name] for name in names])

    compiled = nuts.lower(jax.random.key(0)).compile()
    return Contender(lambda seed: np.asarray(compiled(jax.random.key(seed))), lambda found: found[None])


def cox_gamma_chain(folder: Path | None) -> dict[str, Contender]:
    """The baseline is NUTS on the same posterior. It takes its bins, exposures and priors from the prepared problem.

    A dense metric makes it slower, and so do non-centred steps with one.
    """
    data = flchain(folder)[1]
    problem = pp.GammaChain().prepare(data)
    subjects, bins = problem.cells, int(problem.bins.bins)
    exposure, counts = subjects.exposure[:bins] / np.exp(subjects.typical), subjects.counts[:bins]
    chain, linear = problem.terms
    prior_sd, (shapes, rates) = linear.coefficients.prior, chain.gamma_factors[:, :bins]

    def gamma_chain_cox() -> None:
        alpha = numpyro.deterministic("alpha", 1 + numpyro.sample("excess", LogNormal(np.log(bins / 2), 1.5)))
        theta = numpyro.deterministic("theta", prior_sd * numpyro.sample("standard", Normal().expand([len(prior_sd)])))
        log_levels = numpyro.sample("log_levels", ImproperUniform(constraints.real, (), (bins,)))
        links = -2 * alpha * jnp.log(2 * jnp.cosh(jnp.diff(log_levels) / 2)) - betaln(alpha, alpha)
        numpyro.factor("prior", links.sum() + shapes @ log_levels - rates @ jnp.exp(log_levels))
        expected = jnp.exp(log_levels) @ exposure @ jnp.exp(theta @ subjects.design)
        numpyro.factor("likelihood", subjects.at_events @ theta + counts @ log_levels - expected)
        numpyro.deterministic("levels", jnp.exp(log_levels[np.searchsorted(problem.bins.edges, POSITIONS) - 1]))

    baseline = by_nuts(gamma_chain_cox, ["levels", "theta", "alpha"], dense_mass=False)
    return fitted(data, pp.GammaChain(), ["coefficients", "smoothing"], 32, 1000) | {"baseline": baseline}


def cox_mixture(folder: Path | None) -> dict[str, Contender]:
    """The baseline is NUTS, with a dense metric, on 16 constant pieces of hazard."""
    table, data = flchain(folder)
    covariates, time, died = table.drop(columns=["futime", "death"]), table["futime"].to_numpy(), table["death"] > 0
    z, edges = pd.get_dummies(covariates, drop_first=True).to_numpy(float), np.linspace(0, time.max(), 17)
    z, exposure = (z - z.mean(axis=0)) / z.std(axis=0), np.clip(time[:, None] - edges[:-1], 0, edges[1])
    deaths, observed = np.histogram(time[died], edges)[0], z[died].sum(axis=0)

    def piecewise_exponential() -> None:
        theta = numpyro.sample("theta", Normal(0, 2.5).expand([z.shape[1]]))
        log_hazard = numpyro.sample("log_hazard", Normal(np.log(died.sum() / time.sum()), 2).expand([16]))
        expected = jnp.exp(z @ theta) @ exposure @ jnp.exp(log_hazard)
        numpyro.factor("likelihood", observed @ theta + deaths @ log_hazard - expected)

    baseline = by_nuts(piecewise_exponential, ["theta", "log_hazard"], dense_mass=True)
    names = ["coefficients", "bandwidth", "mass", "scale"]
    return fitted(data, pp.KernelMixture(), names, 4, 512) | {"baseline": baseline}


def colon(_: Path | None) -> dict[str, Contender]:
    terms = pp.terms.Trend(by="obstruct"), pp.terms.Smooth("age"), pp.terms.Smooth("nodes")
    return _sum_of_terms(pp.datasets.colon(), pp.Additive(*terms))


def additive(name: str, folder: Path) -> dict[str, Contender]:
    return _sum_of_terms(surveillance.counts(surveillance.table_of(name, folder)), surveillance.MODELS[name])


def _sum_of_terms(data: Any, model: pp.Additive) -> dict[str, Contender]:
    """The baseline is NUTS on the same posterior, with non-centred weights. It uses our own quick likelihood."""
    problem = on_device(model.prepare(data))

    def sum_of_terms() -> None:
        weights, terms, learned = [], [], []
        for number, (block, term) in enumerate((block, block.term) for block in problem.blocks):
            standard = numpyro.sample(f"standard {number}", Normal().expand(block.centre.shape))
            if isinstance(term, Unpenalised):  # NUTS starts near 0, so that is put at the estimate.
                weights.append(block.centre + 0.1 * standard)
                numpyro.factor(f"prior {number}", term.log_prior(weights[-1]) + standard @ standard / 2)
            else:
                if not isinstance(term.size, float | jax.Array):
                    learned.append(numpyro.sample(f"size {number}", Exponential(1 / term.size.mean)))
                    term = term.at([learned[-1]])
                weights.append(term.size * standard)
            terms.append(term)
        likelihood = problem.likelihood
        if not likelihood.is_poisson:
            learned.append(numpyro.sample("root of the dispersion", Exponential(2.0)) ** 2)
            likelihood = GammaFrailty(learned[-1])
        shared, in_groups = ([each for each in weights if each.ndim == axes] for axes in (1, 2))
        predictor = Predictor(jnp.zeros(0), jnp.concatenate(shared), jnp.hstack(in_groups) if in_groups else None)
        numpyro.factor("likelihood", problem.cells.log_likelihood(predictor, likelihood))
        by_level = [
            each.reshape(max(part.levels, 1), -1) for each, part in zip(weights, problem.sums.parts, strict=True)
        ]
        rates = problem.sums.at(problem.draw_of(by_level, terms, likelihood), jnp.asarray(POSITIONS))
        numpyro.deterministic("watched", jnp.concatenate([rates, jnp.array(learned)]))

    names = [each for each in pp.fit(data, model).params if each == "dispersion" or each.startswith("size")]
    baseline = by_nuts(sum_of_terms, ["watched"], dense_mass=False, draws=500)
    return fitted(data, model, names, 8, 1000) | {"baseline": baseline}
