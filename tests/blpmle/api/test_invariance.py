"""One model, stated in two ways, gives the same estimates, standard errors and elasticities.

Each model mixes several features, and every pair of features meets in some mix. To find which
change broke a test that makes several at once, apply the restatements one at a time.
"""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import restatements as restate
from economies import FEATURES, economy
from pairwise import covering_mixes

FEATURES_IN_A_MIX = 7
# A search stops within about 1e-4 standard errors of its optimum.
TOLERANCE = 1e-3

MIXES = covering_mixes(FEATURES, FEATURES_IN_A_MIX)
both_estimators = pytest.mark.parametrize("estimator", ["mle", "gmm"])


def mixes_with(*features):
    chosen = [mix for mix in MIXES if set(features) <= set(mix)]
    return pytest.mark.parametrize("mix", chosen, ids="+".join)


@cache
def economy_of(mix):
    return economy(mix, seed=MIXES.index(mix))


@cache
def plain_findings(mix, estimator):
    return findings_of(economy_of(mix), estimator)


def findings_of(statement, estimator):
    fit = statement.fit(estimator)
    assert fit.converged
    return restate.findings(statement, fit)


def assert_same(found, expected, names=None):
    """Compares the findings of two statements, in the named parameters or else in all."""
    if names is None:
        names = expected.estimates.index
        assert sorted(found.estimates.index) == sorted(names)
    std_errors = expected.std_errors[names]
    assert_array_equal(found.std_errors[names].isna(), std_errors.isna())
    assert std_errors["alpha"] > 0
    gaps = (found.estimates[names] - expected.estimates[names]) / std_errors.fillna(1)
    assert np.abs(gaps.to_numpy()).max() < TOLERANCE
    assert_allclose(found.std_errors[names], std_errors, rtol=TOLERANCE)
    assert_allclose(found.elasticities, expected.elasticities, rtol=TOLERANCE / 10)


@both_estimators
@mixes_with()
def test_the_format_the_ids_the_order_of_rows_and_the_unit_do_not_matter(mix, estimator, tmp_path):
    """The mixes and the estimators take turns through the formats and the kinds of id."""
    turn = MIXES.index(mix) + (estimator == "gmm")
    relabel = [restate.with_ids_as_text, restate.with_ids_from_zero][turn % 2]
    convert = [lambda x: restate.as_csv(x, tmp_path), restate.as_arrow, restate.as_polars][turn % 3]
    # GMM's first weights and its floor on costs are PyBLP's, up to a power of ten.
    unit = 1000 if estimator == "gmm" and "uncorrelated" not in mix else 37.5
    if {"log_price", "expenditure"} & set(mix):
        unit = 1  # The unit then moves the constant, as test_log_price.py shows.

    statement = relabel(economy_of(mix))
    statement = restate.with_rows_permuted(statement, seed=turn)
    statement = convert(restate.with_prices_times(statement, unit))
    assert_same(findings_of(statement, estimator), plain_findings(mix, estimator))


@both_estimators
@mixes_with("absorb")
def test_absorbed_effects_equal_dummies(mix, estimator):
    """Efficient weights also move the dummies' coefficients, so GMM takes only its first step."""
    absorbed = restate.with_one_gmm_step(economy_of(mix))
    expected = plain_findings(mix, "mle") if estimator == "mle" else findings_of(absorbed, "gmm")
    found = findings_of(restate.with_dummies(absorbed), estimator)
    assert_same(found, expected, expected.estimates.index)


@both_estimators
@mixes_with("conduct")
def test_a_fixed_kappa_equals_its_ownership_matrix(mix, estimator):
    expected = findings_of(restate.with_ownership_matrix(economy_of(mix)), estimator)
    found = findings_of(restate.with_kappa_fixed(economy_of(mix)), estimator)
    assert_same(found, expected, expected.estimates.index)


def test_a_fixed_parameter_gets_no_optimal_instrument_for_demand_alone(build):
    options = {"cost": None, "instruments": "w + I(w**2) + I(x**2)"}
    logit = build(random=None, **options).fit_gmm(optimal_instruments=True)
    held = build(**options).fit_gmm(fixed={"sigma[x]": 0}, optimal_instruments=True)
    assert_allclose(held.estimates.drop("sigma[x]"), logit.estimates, rtol=1e-6)
    assert_allclose(held.std_errors.drop("sigma[x]"), logit.std_errors, rtol=1e-6)
