from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import blpmle
from blpmle.core.layout import Batch
from blpmle.core.market.implied import evaluate
from blpmle.core.market.inversion import SOLVERS, first_guess
from blpmle.core.market.routes import demand_at
from synthetic import KINDS, economy

ONE = torch.tensor([0])


def one_chunk(sample, theta):
    ((points, markets),) = Batch([sample]).chunks(ONE)
    return points, markets, torch.tensor(theta).expand(len(points), -1)


@pytest.mark.parametrize("inversion", SOLVERS)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS))
def test_true_mean_utilities_and_costs_are_recovered(inversion, seed, kind):
    sample, theta, delta, costs = economy(seed, kind)
    implied = evaluate(Batch([sample], inversion), ONE, torch.tensor(theta)[None])
    assert implied.inverted.all()
    np.testing.assert_allclose(implied.outcomes[0], [delta, costs], rtol=0, atol=1e-10)


def test_plain_logit_has_berrys_closed_form():
    sample, *_ = economy(kind="fixed")
    implied = evaluate(Batch([sample]), ONE, torch.tensor([[2.0, 0.0]], dtype=torch.float64))
    outside = np.array([w.sum() for w in sample.weights]) - np.bincount(
        sample.market, sample.shares
    )
    expected = np.log(sample.shares / outside[sample.market]) + 2 * sample.prices
    np.testing.assert_allclose(implied.outcomes[0, 0], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("level", [-5_000.0, 5_000.0])
def test_shares_do_not_overflow(level):
    sample, theta, *_ = economy()
    _, markets, local = one_chunk(sample, theta)
    shares = demand_at(markets, local, torch.full_like(markets.shares, level)).shares
    np.testing.assert_allclose(shares.sum(1), markets.weights.sum(1) * (level > 0), atol=1e-12)


@pytest.mark.parametrize("theta", [[400.0, 1.0, 0.1], [1.0, 60.0, 0.1], [1.0, 10.0, 8.0]])
def test_newton_survives_extreme_tastes(theta):
    sample, *_ = economy()
    _, markets, local = one_chunk(sample, np.array(theta))
    delta, solved = SOLVERS["newton"](markets, local, first_guess(markets, local))
    assert solved.all()
    np.testing.assert_allclose(demand_at(markets, local, delta).shares, markets.shares, rtol=1e-11)


def test_newton_survives_a_tiny_outside_share_and_a_wild_guess():
    sample, theta, *_ = economy()
    room = np.array([w.sum() for w in sample.weights]) / np.bincount(sample.market, sample.shares)
    crowded = replace(sample, shares=sample.shares * room[sample.market] * (1 - 1e-5))
    _, markets, local = one_chunk(crowded, theta)
    guess = 30 * torch.randn(markets.shares.shape, generator=torch.Generator().manual_seed(0))
    delta, solved = SOLVERS["newton"](markets, local, guess.double())
    assert solved.all()
    np.testing.assert_allclose(demand_at(markets, local, delta).shares, markets.shares, rtol=1e-11)


def test_shares_beyond_the_total_weight_are_reported_unsolved():
    sample, theta, *_ = economy()
    impossible = replace(sample, shares=np.where(sample.market == 2, 0.4, sample.shares))
    implied = evaluate(Batch([impossible]), ONE, torch.tensor(theta)[None])
    assert implied.inverted[0].tolist() == [True, True, False, True, True, True]


@pytest.mark.parametrize("theta", [[400.0, 1.0, 0.1], [1.0, 60.0, 0.1], [1.0, 10.0, 8.0]])
def test_the_fast_route_hands_extreme_tastes_to_newton(theta):
    sample, *_ = economy()
    points, markets, local = one_chunk(sample, np.array(theta))
    implied = evaluate(Batch([sample]), ONE, local[:1])
    assert implied.inverted.all()
    shares = demand_at(markets, local, markets.gather(implied.outcomes[:, 0], points)).shares
    np.testing.assert_allclose(shares, markets.shares, rtol=1e-10)


@pytest.mark.parametrize("approximate", [False, True])
def test_a_long_shift_in_tight_nests_is_not_taken_for_a_solution(approximate):
    table = blpmle.simulate(12, 4, parameters={"rho": 0.95, "sigma[x]": 0.2}, seed=1)
    formulas = "1 + x + prices", "1 + x + w", "0 + x"
    model = blpmle.Model(table[table["shares"] > 1e-7], *formulas, nests="nesting_ids")
    batch, theta = Batch([model._specification.sample]), torch.tensor([[1.3, 0.2, 0.98]]).double()
    exact = evaluate(batch, ONE, theta).outcomes[:, 0]
    for seed in range(4):
        guess = exact + torch.tensor(np.random.default_rng(seed).normal(0, 1, exact.shape))
        implied = evaluate(batch, ONE, theta, guess, approximate=approximate)
        solved = implied.inverted[0, batch.samples[0].market]
        np.testing.assert_allclose(implied.outcomes[0, 0, solved], exact[0, solved], atol=1e-3)
        assert approximate or solved.all()
