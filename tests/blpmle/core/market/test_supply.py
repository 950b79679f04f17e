from dataclasses import replace

import numpy as np
import pytest
import torch

import peer
import plain
from blpmle.core.layout import Batch, at_outcome
from blpmle.core.likelihood import Likelihood
from blpmle.core.market import equilibrium as equilibria
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.routes import demand_at, supply_at
from replication.simulation.design import THETA, generate
from synthetic import KINDS, central_differences, economy, equilibrium


def supplies(sample, theta, delta):
    for points, markets in Batch([sample]).chunks(torch.tensor([0])):
        local = torch.tensor(theta).expand(len(points), -1)
        yield supply_at(
            demand_at(markets, local, markets.gather(torch.tensor(delta)[None], points))
        )


@pytest.mark.parametrize("kind", ["fixed", "normal", "income", "lognormal"])
def test_closed_form_equals_the_appendixs_full_matrix(kind):
    sample, theta, delta, _ = economy(1, kind)
    (supply,) = supplies(sample, theta, delta)
    markets, demand = supply.markets, supply.demand
    for b, size in enumerate(markets.size):
        firm = torch.tensor(sample.firm)[markets.rows[b, :size]]
        p = demand.probabilities[b, :size]
        full, markups = plain.full_jacobian(
            p, markets.weights[b], demand.price_coefficients[b], firm
        )
        assert full.shape == (2 * size, 2 * size)
        assert supply.log_jacobian()[b].item() == pytest.approx(
            full.slogdet().logabsdet.item(), abs=1e-10
        )
        np.testing.assert_allclose(supply.markups[b, :size], markups, rtol=1e-12)


@pytest.mark.parametrize("log_costs", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_jacobian_equals_differences_of_resolved_equilibria(kind, log_costs):
    sample, theta, delta, costs = economy(2, kind, log_costs, sizes=(6,))

    def outcome(shocks):
        mean, index = np.split(shocks, 2)
        return np.concatenate(
            equilibrium(sample, theta, mean, np.exp(index) if log_costs else index)
        )

    shocks = np.r_[delta, np.log(costs) if log_costs else costs]
    numerical = np.linalg.slogdet(central_differences(outcome, shocks, 1e-4)).logabsdet
    likelihood = Likelihood(Batch([sample]))
    (point,) = likelihood([0], theta[None])
    rest = point.value + point.shocks.log_densities().sum()
    assert rest == pytest.approx(numerical, abs=1e-6)


def test_passthrough_and_markups_equal_pyblps():
    (replication,) = generate(0, "low_covariance", [0])
    fixed = {"optimization": peer.pyblp.Optimization("return"), "check_optimality": "gradient"}
    results = peer.simulated_problem(replication).solve(
        sigma=np.diag(THETA[1:]), beta=[None, None, -THETA[0]], method="1s", **fixed
    )
    passthrough, costs = results.compute_passthrough(), results.compute_costs().ravel()
    for supply in supplies(replication.sample, THETA, replication.delta):
        for b, size in enumerate(supply.markets.size):
            rows = supply.markets.rows[b, :size]
            ours = supply.passthrough()[b, :size, :size]
            np.testing.assert_allclose(ours, passthrough[rows, :size], atol=1e-9)
            np.testing.assert_allclose(supply.costs[b, :size], costs[rows], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_no_firm_gains_by_moving_a_price_in_equilibrium(kind):
    sample, theta, delta, costs = economy(3, kind, sizes=(8,))
    (supply,) = supplies(sample, theta, delta)
    ownership = supply.ownership[0].numpy()

    def profits(prices):
        (moved,) = supplies(at_outcome(sample, prices, sample.shares), theta, delta)
        return ownership @ ((prices - costs) * moved.demand.shares[0].numpy())

    np.testing.assert_allclose(np.diag(central_differences(profits, sample.prices)), 0, atol=1e-10)


def test_a_market_with_no_equilibrium_is_named():
    sample, theta, delta, costs = economy()
    nodes = [n * np.array([[-1 if t == 3 else 1], [1], [1]]) for t, n in enumerate(sample.nodes)]
    by_row = (torch.tensor(values)[None] for values in (delta, costs))
    found = solve_prices(Batch([replace(sample, nodes=nodes)]), theta[None], *by_row)
    assert np.flatnonzero(~found.solved[0]).tolist() == [3]


def test_only_a_market_that_never_comes_near_an_equilibrium_is_given_up(monkeypatch):
    sample, theta, delta, costs = economy()
    given = Batch([at_outcome(sample, 1.05 * sample.prices, sample.shares)]), theta[None]
    given += tuple(torch.tensor(values)[None] for values in (delta, costs))
    monkeypatch.setattr(equilibria, "PATIENCE", 1)
    np.testing.assert_allclose(solve_prices(*given).prices[0], sample.prices, rtol=1e-10)
    monkeypatch.setattr(equilibria, "HOPEFUL_ERROR", 1e-9)
    assert not solve_prices(*given).solved.any()
