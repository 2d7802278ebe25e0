"""Setting up the blocked Gibbs sampler."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static

from jaxpp.kernels.form import Form
from jaxpp.likelihoods.binned import BinnedLikelihood
from jaxpp.models.mixture.observed import Observed
from jaxpp.models.mixture.setups.setup import Cost, Parts, Setup, allowed_mass, expected_clusters, sweep_cost
from jaxpp.models.prior_draws import log_gamma
from jaxpp.models.protocols import Parameters
from jaxpp.samplers.mixture import blocked
from jaxpp.samplers.mixture.latents import Latents
from jaxpp.samplers.mixture.target import Target, setting_of

_FEWEST_FOR_HMC = 48  # events, or 16 times as many if the kernel's width is fixed


@register_static
class BlockedSetup(Setup[blocked.Problem]):
    name = "blocked"
    sampler = blocked

    def assemble(self, target: Target, parts: Parts) -> blocked.Problem:
        enough_events = parts.observed.events >= _FEWEST_FOR_HMC * (1 if target.prior.learned.width else 16)
        with_hmc = enough_events if parts.marginal_hmc is None else parts.marginal_hmc
        return blocked.Problem(target, parts.layout, _binned(parts.observed, target.kernel) if with_hmc else None)

    def needed(self, mass: float, events: float) -> float:
        return 2 * max(expected_clusters(mass, events), 1.5 * mass)

    def first_slots(self, mass: float, events: float, *, learned: bool, bundled: bool) -> int:
        """The error falls only as clusters / atoms, and on small data atoms are cheap."""
        needed = self.needed(allowed_mass(mass, events, learned=learned, bundled=bundled), events)
        cheap = min(64 * expected_clusters(mass, events), 384, 2e4 / max(events, 1))
        return self.bucket(max(needed * (1.1 if learned else 1.5), cheap), events)

    def cost(self, problem: blocked.Problem) -> Cost:
        target, slots, events = problem.target, len(problem.target.slots), float(problem.target.events)
        with_hmc = problem.binned is not None and (len(target.kernel.stretch) == 1 or events > 3 * slots)
        hmc = slots * (2 * len(target.rows.counts) + 250 * events**0.5) if with_hmc else 0
        return Cost(sweep_cost(target, problem.layout) + hmc, slots, warms_quickly=with_hmc)

    def parameters(self, target: Target, latents: Latents) -> dict[str, Array]:
        """The capacity binds if the atoms are fewer than `needed` for this state's mass."""
        mass = setting_of(target, latents.free).mass
        return {"at_capacity": target.slots.sum() < mass * jnp.maximum(2 * jnp.log1p(target.events / mass), 3)}

    def has_marginal_hmc(self, problem: blocked.Problem) -> bool:
        return problem.binned is not None

    def facts(self, averages: Parameters, problem: blocked.Problem) -> dict[str, object]:
        facts = super().facts(averages, problem)
        if averages["hmc_tried"]:
            facts["glide_acceptance"] = averages["hmc_acceptance"] / averages["hmc_tried"]  # Programs read this name.
        return facts

    def prior_log_gammas(self, problem: blocked.Problem, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """This sampler's prior has its own N atoms."""
        return log_gamma(rng, np.repeat(mass / self.atoms(problem), self.atoms(problem), axis=1))


def _binned(observed: Observed, kernel: Form) -> BinnedLikelihood | None:
    """Return None where a grid would cost more than it saves."""
    if observed.axes > (2 if kernel.positive else 1) or kernel.theta is not None:
        return None
    nodes = 32 if observed.axes == 2 else 80 if kernel.positive else 400
    if observed.upper is None:
        return BinnedLikelihood.of_places(observed.lower, nodes)
    return BinnedLikelihood.of_intervals(np.hstack([observed.lower, observed.upper]), observed.counts, nodes)
