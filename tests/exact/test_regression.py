"""Both smoothing priors on five subjects of each type, with covariates, and with and without a frailty."""

import numpy as np
import pytest

import jaxpp as pp
from tests.checks import assert_weighted_mean, spare_unless
from tests.samplers.subjects_reference import CASES, Case

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore:.*overdispersed", "ignore:.*separates")]


@pytest.mark.parametrize("case", [spare_unless(number % 3 == 0, case) for number, case in enumerate(CASES)], ids=str)
def test_it_matches_importance_sampling(case):
    rows = case.rows(5)
    draws = case.watched(pp.fit(case.data(rows), case.model(), num_chains=32, num_samples=2000))
    sample, log_weights = case.from_the_prior(rows, 300_000)
    centre = draws.mean(axis=(0, 1))
    assert_weighted_mean(draws, sample, log_weights)
    assert_weighted_mean(np.abs(draws - centre), np.abs(sample - centre), log_weights)


def test_the_accelerators_forms_pass_too(as_on_an_accelerator):
    test_it_matches_importance_sampling(Case("matern", "panel", True))
