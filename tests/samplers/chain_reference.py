"""The gamma chain straight from its definition, sharing no code with the package."""

import numpy as np
from scipy import special


def link_density(step, zeta, psi):
    """The density of log(psi[k] / psi[k - 1]): a ratio of gamma variates, so the logit of a beta variate."""
    u = step + np.log(psi / zeta)
    return np.exp(psi * u - (psi + zeta) * np.logaddexp(0, u) - special.betaln(psi, zeta))


def draw_prior(rng, zeta, psi, bins, first, closed):
    """Draw log levels by equation (8), a row for each pair of shapes. A circle is closed by rejection."""
    levels, waiting = np.empty((len(zeta), bins)), np.arange(len(zeta))
    while len(waiting):
        a, b = zeta[waiting], psi[waiting]
        chain = [rng.gamma(first[0], 1 / first[1], len(waiting))]
        for _ in range(bins - 1):
            link = a * chain[-1] / rng.gamma(a)
            chain.append(rng.gamma(b) * link / b)
        levels[waiting] = np.log(chain).T
        chance = link_density(np.log(chain[0] / chain[-1]), a, b) / link_density(0, a, b) if closed else 1
        waiting = waiting[rng.uniform(size=len(waiting)) > chance]
    return levels


def exact_means(counts, exposure, first, shapes, weights, closed):
    """Return the posterior means of the levels, and the posterior weights of the (zeta, psi) rows, by quadrature."""
    x = np.linspace(-14, 7, 421)
    factors = [np.exp(count * x - size * np.exp(x)) for count, size in zip(counts, exposure, strict=True)]
    factors[0] = factors[0] * np.exp(first[0] * x - first[1] * np.exp(x))
    evidence, means = [], []
    for zeta, psi in shapes:
        kernel = link_density(x[None] - x[:, None], zeta, psi) * (x[1] - x[0])

        def integral(terms, kernel=kernel):
            product = np.diag(terms[0]) if closed else terms[0]
            for term in terms[1:]:
                product = product @ kernel * term
            return np.sum(product * kernel.T) if closed else product.sum()

        closure = np.linalg.matrix_power(kernel, len(counts))[210, 210] if closed else 1
        total = integral(factors)
        evidence.append(total / closure)
        means.append(
            [integral([*factors[:k], factors[k] * np.exp(x), *factors[k + 1 :]]) / total for k in range(len(counts))]
        )
    posterior = weights * np.array(evidence) / (weights @ np.array(evidence))
    return posterior @ np.array(means), posterior
