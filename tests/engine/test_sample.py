"""The pure layer: whole experiments inside the user's own `jit`."""

import jax
import numpy as np
import pytest

import jaxpp as pp
from tests.checks import assert_mean
from tests.engine.toy import Constant

DATA = pp.Events(np.linspace(0.1, 3.9, 20), (0, 4))


def test_a_users_model_is_sampled_under_jit_and_vmap():
    model = Constant()
    run = jax.jit(jax.vmap(lambda key: pp.sample(key, model, model.prepare(DATA), num_samples=50)))
    draws = np.asarray(run(jax.random.split(jax.random.key(0), 64)))
    assert draws.shape == (64, 50)
    assert_mean(draws, 23 / 1.2)


def test_warm_up_tunes_and_thinning_keeps_every_nth_step():
    model, key = pp.GammaChain(8), jax.random.key(0)
    every, third = (pp.sample(key, model, model.prepare(DATA), 30, 60 // n, thinning=n) for n in (1, 3))
    np.testing.assert_allclose(third.log_levels, every.log_levels[2::3], rtol=1e-5)
    assert every.block_size[0] > 1 and np.all(every.block_size == every.block_size[0])


def test_a_capacity_that_binds_shows_in_the_parameters():
    def share_at_capacity(model):
        return pp.sample(jax.random.key(0), model, model.prepare(DATA), keep=model.parameters)["at_capacity"].mean()

    assert share_at_capacity(pp.VoronoiSteps(30, capacity=8, sampler="published")) > 0.2
    assert share_at_capacity(pp.VoronoiSteps(0.5, capacity=8, sampler="published")) < 0.01


def test_data_sets_of_different_kinds_are_not_stacked():
    with pytest.raises(ValueError, match="data sets 0 and 1 cannot be stacked"):
        pp.GammaChain().prepare_many([DATA, pp.Events(DATA.times, period=1)])
    with pytest.raises(ValueError, match="datasets is empty"):
        pp.GammaChain().prepare_many([])


def test_a_problem_is_the_same_whatever_it_is_prepared_with():
    model, sets = pp.GammaChain(24), [pp.simulate(rate, (0, 1), seed=rate) for rate in (1, 30, 5000)]
    together = model.prepare_many(sets)
    for index, data in enumerate(sets):
        for stacked, alone in zip(jax.tree.leaves(together), jax.tree.leaves(model.prepare(data)), strict=True):
            np.testing.assert_array_equal(stacked[index], alone)


def test_the_pure_layer_warns_where_fit_would_switch_to_float64():
    model, data = pp.GammaChain(), pp.Events.from_counts([10**13] * 4, np.arange(5))

    def trace():
        problem = model.prepare(data)
        jax.eval_shape(lambda key: pp.sample(key, model, problem), jax.random.key(0))

    for call in (trace, lambda: model.prepare_many([data])):
        with pytest.warns(pp.ConvergenceWarning, match="too narrow for float32"):
            call()
        with jax.enable_x64(True):
            call()


def test_the_steps_info_is_kept_and_averaged_over_the_thinning():
    class Counting(Constant):
        def init(self, key, problem):
            return 0

        def step(self, key, state, problem):
            return state + 1, {"number": state}

    states, info = pp.sample(jax.random.key(0), Counting(), {}, 5, 3, thinning=2, with_info=True)
    assert states.tolist() == [7, 9, 11] and info["number"].tolist() == [5.5, 7.5, 9.5]
