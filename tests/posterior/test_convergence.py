"""Chains that drift or stand still are never called converged, and healthy ones seldom raise an alarm."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import signal

import jaxpp as pp
from jaxpp.posterior.diagnostics import convergence, statistics
from jaxpp.posterior.diagnostics.convergence import Verdict
from jaxpp.posterior.diagnostics.pure import judge_run
from jaxpp.posterior.diagnostics.statistics import superchains
from tests.engine.toy import Constant

any_count = pytest.mark.parametrize("chains", [8, 32, 64, 1024, 4096])


def judge(values, open_ended=False):
    return convergence.judge(values[None], ess_a_chain=1.5 if open_ended else None)[0]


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
    values[superchains(np.arange(64), 64) == 0] *= 3
    assert judge(values).rhat > 1.01


def test_nested_rhat_by_hand():
    """Each of 8 superchains has the chains (0, 2), (2, 4), (0, 2) and (2, 4), shifted by its own number."""
    values = np.tile([[0.0, 2], [2, 4]], (16, 1)) + superchains(np.arange(32), 32)[:, None]
    between, within = np.var(np.arange(8), ddof=1), 4 / 3 + 2
    assert statistics.nested_rhat(values) == pytest.approx(np.sqrt(1 + between / within))


def test_nested_rhat_sees_superchains_that_remember_their_start():
    values = healthy(256, 0.5)
    assert judge(values).meets()
    assert judge(values + 0.2 * superchains(np.arange(256), 256)[:, None, None]).rhat > 1.05


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
def test_the_effective_size_is_numpyros_of_the_split_chains(memory):
    values = healthy(8, memory)
    expected = effective_sample_size(values.reshape(16, -1, 3))
    np.testing.assert_allclose(statistics.effective_size(np.moveaxis(values, 2, 0)), expected, rtol=1e-6)


def test_rounded_ranks_decide_as_exact_ones_do():
    """These runs are so short that many lie near the limits."""
    values = np.array([healthy(4, 0.4, seed)[:, :320] for seed in range(200)], np.float32)
    scores, folded = statistics.normal_scores(np.moveaxis(values, 3, 1))
    rhats, sizes = statistics.rhat(scores, folded).max(axis=1), statistics.effective_size(scores).min(axis=1)
    verdicts = convergence.judge(values)
    np.testing.assert_allclose([each.rhat for each in verdicts], rhats, atol=4e-4)
    np.testing.assert_allclose([each.ess for each in verdicts], sizes, rtol=0.03)
    assert [each.meets() for each in verdicts] == [Verdict(*each).meets() for each in zip(rhats, sizes, strict=True)]
    assert 0 < sum(each.meets() for each in verdicts) < len(verdicts)


def test_each_run_is_judged_as_it_would_be_alone():
    runs = np.array([healthy(8, seed=seed) for seed in range(6)])
    runs[1, 0], runs[2, 3, 5, 1], runs[3] = runs[1, 0, 0], np.nan, np.exp(9 * runs[3])
    runs[4] += np.linspace(0, 1, runs.shape[2])[:, None]
    together = convergence.judge(runs, ess_a_chain=1.5)
    np.testing.assert_array_equal(together, [judge(run, open_ended=True) for run in runs])
    assert [each.meets() for each in together] == [True, False, False, True, False, True]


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


def test_compiled_code_judges_as_the_host_does():
    """Each run has a slow quantity, one with a long tail, a discrete one and a constant. The last runs are faulty."""
    rng = np.random.default_rng(0)
    noise, memory = rng.normal(size=(64, 4, 384, 4)), np.linspace(0, 0.85, 64)[:, None, None]
    for draw in range(1, 384):
        noise[:, :, draw] = memory * noise[:, :, draw - 1] + np.sqrt(1 - memory**2) * noise[:, :, draw]
    runs = np.stack([noise[..., 0], np.exp(noise[..., 1]), np.round(noise[..., 2]), 0 * noise[..., 3]], axis=-1)
    runs[0, 0, :, 0], runs[1, 0, 0, 1] = 0.1, np.nan
    runs[2, :, :, 0] += np.linspace(0, 30, 384)
    runs = runs.astype(np.float32)
    found = jax.jit(jax.vmap(lambda run: judge_run(run, 1.5)))(np.moveaxis(runs, 3, 1)).of_each_run()
    expected = convergence.judge(runs, ess_a_chain=1.5)
    assert found[0].stuck == expected[0].stuck == 1 and np.isnan(found[1].rhat) and found[2].drifting
    assert 10 < sum(each.meets() for each in expected) < 54
    for ours, hosts in zip(found[3:], expected[3:], strict=True):
        assert ours[2:] == hosts[2:] and ours.ess == pytest.approx(hosts.ess, rel=0.06)
        assert ours.rhat == pytest.approx(hosts.rhat, rel=0, abs=4e-4 + 0.03 * (hosts.rhat - 1))


@pytest.mark.parametrize("chains", [4, 64])
def test_diagnose_gives_a_row_for_each_element(chains):
    draws = np.random.default_rng(1).normal(size=(chains, 200, 3))
    draws[: chains // 4, :, 1] += 1
    draws[0, 0, 2] = np.nan
    table = pp.diagnose({"theta": draws, "repeated": draws[:, ::10, 0].repeat(10, axis=1)})
    assert list(table.index) == ["theta[0]", "theta[1]", "theta[2]", "repeated"]
    assert table["rhat"].iloc[0] < 1.01 < 1.05 < table["rhat"].iloc[1] and table.iloc[2].isna().all()
    np.testing.assert_allclose(table["ess"].iloc[[0, 3]], [200 * chains, 20 * chains], rtol=0.4)
    with pytest.raises(ValueError, match="add a first axis"):
        pp.diagnose(draws[0, :, 0])
