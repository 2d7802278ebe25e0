import jax
import jax.numpy as jnp
import numpy as np

import jaxpp as pp
from jaxpp.papers.gamma_chain import block
from tests.checks import SMALLEST_P, smallest_p
from tests.samplers.chain_reference import draw_prior


def test_failed_link_draws_leave_the_prior_invariant():
    """At alpha = 1/2 a link's draw fails most often, and no block move is there to hide a mistake."""
    rng, size, half = np.random.default_rng(0), 100_000, np.full(100_000, 0.5)
    model = pp.GammaChain(16, 0.5, (2.0, 1.0))
    problem = model.prepare(pp.Events([], (0, 1)))
    problem = jax.tree.map(jnp.asarray, problem._replace(log_exposure=np.where(np.arange(16), -np.inf, 0)))
    start, fresh = (draw_prior(rng, half, half, 16, (2.0, 1.0), False) for _ in range(2))
    state = block.State(jnp.asarray(start, jnp.float32), jnp.zeros((size, 0)), jnp.ones(size), jnp.zeros(size, int))
    move = jax.jit(jax.vmap(block.move_locally, (0, None, 0, None)))
    for keys in jax.random.split(jax.random.key(0), (10, size)):
        state = move(keys, 1, state, problem)
    ours, theirs = (np.abs(np.diff(levels)).mean(axis=1) for levels in (np.asarray(state.log_levels, float), fresh))
    assert smallest_p(ours, theirs) > SMALLEST_P
