"""Chains that drift or stand still are never called converged, and healthy ones seldom raise an alarm."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxpp as pp
from jaxpp.posterior.diagnostics.convergence import judge, superchains
from tests.engine.toy import Constant

any_count = pytest.mark.parametrize("chains", [8, 32, 64, 1024, 4096])


def healthy(chains, memory=0.3, seed=0):
    """Stationary autoregressions, as (chain, draw, quantity). They are as long as an open-ended run starts."""
    draws = max(16, 8192 // chains)
    noise = np.random.default_rng(seed).normal(size=(chains, 50 + draws, 3))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 50:]


@any_count
def test_healthy_chains_pass_and_so_do_their_discrete_quantities(chains):
    for seed in range(5):
        values = healthy(chains, seed=seed)
        values[..., 1], values[..., 2] = np.round(values[..., 1]), values[..., 2] > 2
        assert judge(values, open_ended=True).meets()


@any_count
@pytest.mark.parametrize("change", ["mean", "spread"])
def test_a_drift_that_all_chains_share_is_seen(chains, change):
    values = healthy(chains)
    progress = np.linspace(0, 1, values.shape[1])
    values[..., 0] = values[..., 0] + progress if change == "mean" else values[..., 0] * (1 + 2 * progress)
    assert not judge(values).meets()


@any_count
@pytest.mark.parametrize("open_ended", [False, True])
def test_frozen_chains_are_seen_wherever_they_stand(chains, open_ended):
    values = healthy(chains)
    values[::8] = values[::8, :1]
    assert judge(values, open_ended=open_ended).stuck == chains // 8


def test_chains_that_barely_move_reach_any_ess_but_do_not_pass():
    values = np.random.default_rng(1).normal(size=(4096, 1, 3)) + 0.1 * healthy(4096)
    verdict = judge(values)
    assert verdict.ess > 400 and verdict.rhat < 1.01 and not verdict.meets()


def test_superchains_of_unequal_spread_are_seen_by_the_fold():
    values = healthy(64)
    values[superchains(64) == 0] *= 3
    assert judge(values).rhat > 1.01


@dataclasses.dataclass(frozen=True)
class SlowWalk(Constant):
    """A random walk on the log rate, with small steps and one far start for all chains."""

    def init(self, key, problem):
        return jnp.ones(())

    def step(self, key, state, problem):
        move_key, accept_key = jax.random.split(key)
        change = 0.015 * jax.random.normal(move_key)
        log_ratio = problem["shape"] * change - problem["rate"] * state * jnp.expm1(change)
        return jnp.where(jnp.log(jax.random.uniform(accept_key)) < log_ratio, state * jnp.exp(change), state), {}


@pytest.mark.parametrize("chains", [64, pytest.param(1024, marks=pytest.mark.thorough)])
def test_an_open_ended_run_warms_up_until_a_shared_drift_has_ended(chains):
    posterior = pp.fit(pp.datasets.coal(), SlowWalk(), num_chains=chains)
    count, shape = posterior.expected_count(), 3 + len(posterior.data)
    assert posterior.diagnostics["converged"]
    assert count.mean == pytest.approx(shape / 1.2, abs=4.5 * count.mcse)
    assert count.sd == pytest.approx(shape**0.5 / 1.2, rel=4.5 / np.sqrt(2 * 400))


def test_a_fixed_run_says_that_it_drifts():
    with pytest.warns(pp.ConvergenceWarning, match="late draws differ from their early ones"):
        pp.fit(pp.datasets.coal(), SlowWalk(), num_chains=1024, num_warmup=100, num_samples=32)
