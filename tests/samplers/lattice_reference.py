"""The log-Gaussian Cox process written out plainly: a dense covariance, and areas from Shapely."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import shapely
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxpp as pp
from jaxpp.models.level import LevelPrior

WINDOW = shapely.Polygon([(0, 0), (3, 0), (3, 1.2), (1.4, 2), (0, 2)], [[(0.6, 0.6), (1.3, 0.7), (0.9, 1.3)]])
LENGTHSCALE, AMPLITUDE, THETA = dist.LogNormal(0.0, 0.4), dist.LogNormal(-0.3, 0.4), dist.Normal(0.2, 0.5)
PIXELS = pd.DataFrame(itertools.product(0.15 + 0.3 * np.arange(10), 0.2 + 0.4 * np.arange(5)), columns=["x", "y"])
RASTER = PIXELS.assign(slope=np.sin(7 * PIXELS["x"] * PIXELS["y"]) + PIXELS["x"] / 2)
LEVEL = LevelPrior(3.0, 1.5)  # The default is too vague to simulate from.
POPULATION = pd.DataFrame({"age": [-1.0, 0, 0, 2]})


def model(bins, **changes):
    priors = {"lengthscale": LENGTHSCALE, "amplitude": AMPLITUDE, "coefficients": THETA}
    return pp.LogGaussian(bins, **priors | changes).with_level(LEVEL)


def points(size, seed=0):
    """A crowd in one corner, and a few points elsewhere."""
    rng = np.random.default_rng(seed)
    xy = rng.beta(1, 2.5, (10 * size, 2)) * [3, 2]
    xy = xy[shapely.contains_xy(WINDOW, xy)][:size]
    marks = POPULATION.iloc[rng.choice(4, size, p=[0.1, 0.2, 0.2, 0.5])].reset_index(drop=True)
    return pp.Points(xy, WINDOW, replicates=2, raster=RASTER, marks=marks, population=POPULATION)


class Dense(NamedTuple):
    middles: np.ndarray  # (cells, 2)
    areas: np.ndarray  # (cells, pixels) inside the window
    slope: np.ndarray  # (pixels,) centred
    counts: np.ndarray  # (cells,)
    totals: np.ndarray  # (2,) of the points' centred covariates
    level: float

    @classmethod
    def of(cls, data, bins):
        sides = np.array([3, 2]) / bins
        middles = (np.indices(bins).reshape(2, -1).T + 0.5) * sides
        cells = shapely.box(*(middles - sides / 2).T, *(middles + sides / 2).T)
        pixels = shapely.box(*(PIXELS - [0.15, 0.2]).to_numpy().T, *(PIXELS + np.array([0.15, 0.2])).to_numpy().T)
        areas = shapely.area(shapely.intersection(shapely.intersection(cells[:, None], pixels), WINDOW))
        slope = RASTER["slope"].to_numpy() - np.average(RASTER["slope"], weights=areas.sum(axis=0))
        in_cells, in_pixels = (shapely.contains_xy(each[:, None], data.xy).sum(axis=1) for each in (cells, pixels))
        totals = np.array([in_pixels @ slope, np.sum(data.marks["age"] - POPULATION["age"].mean())])
        return cls(middles, areas, slope, in_cells, totals, LEVEL.mean - np.log(2 * WINDOW.area))

    def log_levels(self, mean, lengthscale, amplitude, white):
        distance = 3**0.5 * np.linalg.norm(self.middles[:, None] - self.middles, axis=2) / lengthscale
        return mean + amplitude * jnp.linalg.cholesky((1 + distance) * jnp.exp(-distance)) @ white

    def expected(self, log_levels, theta):
        """Each cell's expected count in one replicate."""
        ages = POPULATION["age"].to_numpy() - POPULATION["age"].mean()
        return jnp.exp(log_levels) * (self.areas @ jnp.exp(theta[0] * self.slope)) * jnp.exp(theta[1] * ages).mean()

    def prior(self):
        """A NumPyro model. It records what `quantities` reads from a fit, and the log likelihood."""
        mean = numpyro.sample("mean", dist.Normal(self.level, LEVEL.sd))
        lengthscale, amplitude = numpyro.sample("lengthscale", LENGTHSCALE), numpyro.sample("amplitude", AMPLITUDE)
        theta = numpyro.sample("theta", THETA.expand([2]))
        white = numpyro.sample("white", dist.Normal().expand([len(self.middles)]))
        log_levels = self.log_levels(mean, lengthscale, amplitude, white)
        total = self.expected(log_levels, theta).sum()
        scalars = jnp.array([mean, jnp.log(lengthscale), jnp.log(amplitude), jnp.log(total)])
        numpyro.deterministic("quantities", jnp.concatenate([scalars, theta, log_levels]))
        return numpyro.deterministic("log_likelihood", self.counts @ log_levels + self.totals @ theta - 2 * total)

    def from_prior(self, size):
        with jax.enable_x64(True):
            found = numpyro.infer.Predictive(self.prior, num_samples=size)(jax.random.key(0))
            return np.asarray(found["quantities"]), np.asarray(found["log_likelihood"])

    def by_nuts(self, draws):
        with jax.enable_x64(True):
            kernel = NUTS(lambda: numpyro.factor("points", self.prior()), target_accept_prob=0.9)
            mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
            mcmc.run(jax.random.key(0))
            return np.asarray(mcmc.get_samples(group_by_chain=True)["quantities"])

    def quantities(self, posterior):
        params, average = posterior.params, {"slope": RASTER["slope"][0] - self.slope[0], "age": 0.25}
        positive = params["lengthscale"], params["amplitude"], posterior.expected_count()
        scalars = np.stack([params["mean"].draws, *(np.log(each.draws) for each in positive)], axis=2)
        log_levels = np.log(posterior.intensity(self.middles, average).draws)
        return np.concatenate([scalars, params["coefficients"].draws, log_levels], axis=2)
