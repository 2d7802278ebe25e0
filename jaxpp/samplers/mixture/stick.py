"""The blocked sampler of remark 7, in which the gamma process is a gamma total times N broken sticks.

Unlike the N-atom prior, this form keeps the exact factor D, and its error falls exponentially in N.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpp.numerics import random
from jaxpp.numerics.arrays import total
from jaxpp.numerics.metropolis import accept_or_reject
from jaxpp.numerics.special import log_rising
from jaxpp.samplers.mixture.allocate import allocate
from jaxpp.samplers.mixture.atoms import move_atoms
from jaxpp.samplers.mixture.coefficients import move_parameters
from jaxpp.samplers.mixture.measure import Measure, draw_gammas
from jaxpp.samplers.mixture.target import Info, Problem, State, report, setting_of


def step(key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
    """Draw the labels, the atoms, their order, the hyperparameters and then the sticks."""
    label_key, atom_key, order_key, hyper_key, weight_key = random.split(key, 5)
    setting, breaks = setting_of(problem, state.free), _breaks(problem)
    last = problem.slots - breaks
    state = allocate(label_key, problem, setting, state)
    state = move_atoms(atom_key, problem, setting, state, 0.0)
    state = reorder(order_key, problem, setting.mass, state)
    remaining, held_last = _later(state.sizes) + state.sizes, total(last * state.sizes)

    def partition(mass: Array, sizes: Array, decay: Array) -> Array:
        return last * log_rising(mass, held_last) - breaks * jnp.log1p(remaining / mass)

    state, acceptance = move_parameters(hyper_key, problem, state, partition)
    log_gammas = _lengths(problem, draw_gammas(weight_key, _shapes(problem, state)))
    state = state._replace(log_gammas=log_gammas, sweep=state.sweep + 1)
    return state, report(problem, state, acceptance, held_last > 0)


def measure(key: random.Key, state: State, problem: Problem) -> Measure:
    """The breaks and the total are independent, so their means multiply as they do."""
    return Measure(state.sites, state.log_gammas, _lengths(problem, jnp.log(_shapes(problem, state))))


def reorder(key: random.Key, problem: Problem, mass: Array, state: State) -> State:
    """Propose a whole new order of the sticks, which Gibbs steps would change only very slowly.

    Without truncation the order is that of exponential clocks: a cluster's has its size as its rate, and the empty
    sticks arrive as a Poisson process with the mass as its rate. So only the last stick can cause a rejection.
    """
    sizes, used = state.sizes, problem.slots > 0
    uniforms = random.uniform(key, len(sizes) + 2, sizes.dtype)
    waits = -jnp.log(uniforms[1:])
    arrivals = jnp.cumsum(jnp.where(used & (sizes == 0), waits[1:], 0)) / mass
    clocks = jnp.where(sizes > 0, waits[1:] / sizes, jnp.where(used, arrivals, jnp.inf))
    fits = jnp.where(sizes > 0, clocks, 0).max() < arrivals[-1] + waits[0] / mass
    order, slots = jnp.argsort(clocks).astype(jnp.int32), jnp.arange(len(sizes), dtype=jnp.int32)
    held = jnp.stack([total((problem.slots - _breaks(problem)) * each) for each in (sizes[order], sizes)])
    gain = gammaln(1 + mass + held) - gammaln(1 + held)
    order = accept_or_reject(uniforms[0], jnp.where(fits, gain[0] - gain[1], -jnp.inf), order, slots)[0]
    members = state.members.moved(jnp.zeros_like(order).at[order].set(slots, unique_indices=True), order)
    sizes, sites = jax.tree.map(lambda leaf: leaf[..., order], (sizes, state.sites))
    return state._replace(members=members, sizes=sizes, sites=sites)


def _breaks(problem: Problem) -> Array:
    """1 for every stick but the last, which takes what is left."""
    return jnp.pad(problem.slots[1:], (0, 1))


def _later(sizes: Array) -> Array:
    return jnp.cumsum(sizes[::-1])[::-1] - sizes


def _shapes(problem: Problem, state: State) -> Array:
    """The shapes of the gammas behind each break's two parts, and of the total."""
    mass = setting_of(problem, state.free).mass
    return jnp.concatenate([1 + state.sizes, mass + _later(state.sizes), (mass + problem.events)[None]])


def _lengths(problem: Problem, log_gammas: Array) -> Array:
    taken, left = log_gammas[:-1].reshape(2, -1)
    both = jnp.logaddexp(taken, left)
    before = jnp.pad(jnp.cumsum((left - both)[:-1]), (1, 0))
    return log_gammas[-1] + before + _breaks(problem) * (taken - both) + jnp.log(problem.slots)
