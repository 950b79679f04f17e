"""The closed forms equal automatic differentiation of a system that gives only its shares."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blpmle.core.estimators.procedures import maximum_likelihood
from blpmle.core.layout import Batch, Block, at_outcome
from blpmle.core.likelihood import Likelihood
from blpmle.core.market import feedback
from blpmle.core.market.demand import Demand
from blpmle.core.market.terms import evaluate
from blpmle.core.search.starts import natural_units
from synthetic import KINDS, central_differences, economy, equilibrium

ONE = torch.tensor([0])


class Bare(Demand):
    def choose(self, utilities):
        odds = utilities.exp()
        return odds / (1 + odds.sum(1, keepdim=True))


class OneNest(Demand):
    """All products in one nest, with ρ = 0.4. The library has no closed form for it."""

    def choose(self, utilities):
        inclusive = (utilities / 0.6).logsumexp(1, keepdim=True)
        return (utilities / 0.6 - inclusive).exp() * torch.sigmoid(0.6 * inclusive)


def under(demand, sample):
    block = type("System", (Block,), {"kind": "system", "system": demand})(())
    return replace(sample, form=replace(sample.form, blocks=(*sample.form.blocks, block)))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS), firms=st.sampled_from([1, 3, 51]))
def test_both_routes_give_the_same_terms(seed, kind, firms):
    sample, theta, *_ = economy(seed, kind, sizes=(7, 1, 4, 30, 9))
    sample = replace(sample, firm=np.arange(51) % firms)
    fast, plain = (
        evaluate(each, ONE, torch.tensor(1.1 * theta)[None], jacobian=True)
        for each in (Batch([sample]), Batch([under(Bare, sample)]))
    )
    assert_allclose(fast.levels, plain.levels, atol=1e-10)
    assert_allclose(fast.jacobians, plain.jacobians, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_rough_terms_are_good_to_single_precision(monkeypatch, kind):
    monkeypatch.setattr("blpmle.core.market.implied.LIGHT_WORK", 0)
    sample, theta, *_ = economy(kind=kind)
    exact, rough = (
        evaluate(Batch([sample]), ONE, torch.tensor(theta)[None], jacobian=True, rough=flag)
        for flag in (False, True)
    )
    assert (exact.rough, rough.rough) == (False, True)
    assert 0 < (exact.levels - rough.levels).abs().max() < 1e-4
    assert_allclose(exact.jacobians, rough.jacobians, atol=1e-3)


@pytest.mark.parametrize("log_costs", [False, True])
def test_rows_share_out_the_jacobians_gradient_in_either_precision(log_costs):
    sample, theta, *_ = economy(log_costs=log_costs)
    (point,) = Likelihood(batch := Batch([sample]))([0], theta[None])
    given = batch, theta, point.terms, natural_units(sample), point.shocks.projector
    exact, rough = (feedback.by_row(*given, rough=flag) for flag in (False, True))
    wanted = point.terms.d_log_jacobians.sum(0) + log_costs * point.terms.cost_index[:, 1:].sum(0)
    assert_allclose(-exact.sum(0), wanted, rtol=1e-4, atol=1e-4)
    assert 0 < np.abs(rough - exact).max() < 0.01 * np.abs(exact).max()


def test_a_new_system_gets_its_equilibrium_its_jacobian_and_its_fit():
    draft, theta, delta, costs = economy(sizes=(5,) * 30)
    draft = under(OneNest, draft)
    prices, shares = equilibrium(draft, theta, delta, costs)
    sample = at_outcome(draft, prices, shares)
    likelihood = Likelihood(Batch([sample]))
    (point,) = likelihood([0], theta[None])
    assert_allclose(point.terms.outcomes, [delta, costs], atol=1e-9)

    rows = sample.market_rows()[0]

    def outcome(values):
        moved = np.array([delta, costs])
        moved[:, rows] = values.reshape(2, -1)
        return np.array(equilibrium(sample, theta, *moved))[:, rows].ravel()

    jacobian = central_differences(outcome, np.r_[delta[rows], costs[rows]], 1e-4)
    assert point.terms.log_jacobians[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    numerical = central_differences(lambda t: likelihood([0], t[None])[0].value, theta)
    assert_allclose(point.gradient, numerical, rtol=1e-5, atol=1e-6)
    (estimate,) = maximum_likelihood(likelihood, [theta[None]])
    assert estimate.best.converged
    assert abs(estimate.parameters[0] - theta[0]) < 3 * estimate.std_errors[0]
