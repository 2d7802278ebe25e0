"""Regression under the gamma chain and the log-Gaussian prior, written plainly in NumPyro from their definitions.

Nothing is integrated out here: the chain's links and each subject's frailty are variables.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

import jaxpp as pp
from jaxpp.models.level import LevelPrior

EDGES = np.array([0, 0.2, 0.5, 0.7, 1])
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
FIRST, THETA, FRAILTY = (3.0, 2.0), dist.Normal(0.2, 0.5), dist.LogNormal(-0.7, 0.5)
LEVEL = LevelPrior(1.3, 0.4)  # The default is too vague to simulate from.
HYPERPRIORS = {
    "chain": {"smoothing": dist.LogNormal(1.8, 0.4)},
    "matern": {"lengthscale": dist.LogNormal(-0.7, 0.4), "amplitude": dist.LogNormal(-0.5, 0.3)},
}


class Rows(NamedTuple):
    subject: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    count: np.ndarray
    covariates: np.ndarray


class Case(NamedTuple):
    prior: str
    kind: str
    frailty: bool

    def __str__(self):
        return f"{self.prior}-{self.kind}{'-frailty' * self.frailty}"

    def model(self, **options):
        options = (
            HYPERPRIORS[self.prior] | {"coefficients": THETA, "frailty": FRAILTY if self.frailty else None} | options
        )
        if self.prior == "chain":
            return pp.GammaChain(EDGES, first=FIRST, **options)
        return pp.LogGaussian(EDGES, **options).with_level(LEVEL)

    def rows(self, subjects):
        """Each subject's dose changes once. Some enter late, but not in a panel, whose first visit counts from 0."""
        rng, rows = np.random.default_rng(subjects), []
        for who in range(subjects):
            entry = 0 if self.kind == "panel" or who % 2 == 0 else rng.uniform(0, 0.3)
            ends, frailty = [entry, rng.uniform(0.3, 0.6), rng.uniform(0.6, 1) if who else 1], rng.gamma(2, 0.5)
            for start, end in itertools.pairwise(ends):
                z = [who % 2, rng.normal()]
                expected = 1.5 * frailty * np.exp(0.5 * z[1] - 0.3 * z[0]) * (end - start)
                times = np.sort(rng.uniform(start, end, rng.poisson(expected)))
                if self.kind == "panel":
                    rows.append((who, start, end, len(times), z))
                elif self.kind == "recurrent":
                    spells = itertools.pairwise([start, *times, end])
                    rows += [(who, since, until, int(until < end), z) for since, until in spells]
                elif len(times) and who:
                    rows.append((who, start, times[0], 1, z))
                    break
                else:
                    rows.append((who, start, end, 0, z))
        return Rows(*map(np.array, zip(*rows, strict=True)))

    def data(self, rows):
        if self.kind == "panel":
            return pp.Panel(rows.subject, rows.exit, rows.count, rows.covariates)
        if self.kind == "recurrent":
            return pp.Recurrent(rows.subject, rows.exit, rows.count, rows.covariates, entry=rows.entry)
        return pp.Survival(rows.exit, rows.count, rows.covariates, entry=rows.entry, subject=rows.subject)

    def watched(self, posterior):
        """Return the quantities of `numpyro_model`, as (chain, draw, quantity)."""
        positive = [posterior.params[name].draws for name in (*HYPERPRIORS[self.prior], *["frailty"] * self.frailty)]
        logs = np.log(np.dstack([*positive, posterior.intensity(MIDDLES).draws]))
        return np.dstack([logs, posterior.params["coefficients"].draws])

    def numpyro_model(self, rows):
        """The centre of the process's mean depends on the exposure, so that one number is taken from jaxpp."""
        term = self.model().prepare(self.data(rows)).terms[0]
        overlaps = np.diff(np.clip(EDGES, rows.entry[:, None], rows.exit[:, None]))
        centred = rows.covariates - np.average(rows.covariates, 0, 1 / np.bincount(rows.subject)[rows.subject])

        def model():
            positive = [numpyro.sample(name, prior) for name, prior in HYPERPRIORS[self.prior].items()]
            levels = chain(*positive) if self.prior == "chain" else matern(term.mean, *positive)
            theta = numpyro.sample("theta", THETA.expand([2]))
            risks = jnp.exp(centred @ theta)
            if self.frailty:
                positive.append(variance := numpyro.sample("variance", FRAILTY))
                population = dist.Gamma(1 / variance, 1 / variance).expand([rows.subject.max() + 1])
                risks *= numpyro.sample("frailties", population)[rows.subject]
            expected = risks * (overlaps @ levels)
            rates = expected if self.kind == "panel" else risks * levels[np.searchsorted(EDGES, rows.exit) - 1]
            log_likelihood = jnp.sum(jax.scipy.special.xlogy(rows.count.astype(float), rates) - expected)
            numpyro.factor("likelihood", numpyro.deterministic("log_likelihood", log_likelihood))
            numpyro.deterministic("watched", jnp.hstack([jnp.log(jnp.hstack([*positive, levels])), theta]))

        return model

    def from_the_prior(self, rows, size):
        """Return draws of the watched quantities, and their log likelihoods."""
        draw = Predictive(self.numpyro_model(rows), num_samples=size, parallel=True)
        drawn = jax.jit(draw)(jax.random.key(0))
        return np.asarray(drawn["watched"], float), np.asarray(drawn["log_likelihood"], float)

    def by_nuts(self, rows, draws):
        sampler = NUTS(self.numpyro_model(rows), target_accept_prob=0.9)
        mcmc = MCMC(sampler, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return np.asarray(mcmc.get_samples()["watched"], float)[None]


CASES = [Case(*each) for each in itertools.product(HYPERPRIORS, ("survival", "recurrent", "panel"), (False, True))]


def chain(alpha):
    ups, downs = numpyro.sample("links", dist.Gamma(alpha, alpha).expand([2, len(MIDDLES) - 1]))
    return jnp.cumprod(jnp.append(numpyro.sample("first", dist.Gamma(*FIRST)), ups / downs))


def matern(centre, lengthscale, amplitude):
    mean = numpyro.sample("mean", dist.Normal(centre, LEVEL.sd))
    distance = 3**0.5 * np.abs(MIDDLES[:, None] - MIDDLES) / lengthscale
    root = jnp.linalg.cholesky((1 + distance) * jnp.exp(-distance))
    return jnp.exp(mean + amplitude * root @ numpyro.sample("normals", dist.Normal().expand([len(MIDDLES)])))
