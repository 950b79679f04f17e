"""Costs that move with output, against re-solved equilibria, PyBLP and a known truth."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import blpmle
from peers import EXACT, TIGHT, F, instrumented

KINDS = [
    ("log(quantities)", -0.06, True),
    ("log(shares)", 0.2, False),
    ("shares", 1.0, True),
    ("quantities", 0.002, False),
]


def economy(term, slope, logs, markets=30, seed=0, **options):
    """A model in equilibrium, its truth and its shocks."""
    given = {"rho": 0.3} if "nests" in options else {}
    table = blpmle.simulate(markets, 3, 2, parameters=given, log_costs=logs, seed=seed)
    truth = pd.Series(table.attrs["parameters"] | {f"gamma[{term}]": slope}).drop("sigma[prices]")
    table, rng = table.assign(size=900 + 10 * table["market_ids"]), np.random.default_rng(seed)
    shocks = pd.DataFrame(rng.normal(0, [0.4, 0.1], (len(table), 2)), None, ["xi", "u"])

    def build(shares, prices, **more):
        sold = table.assign(quantities=shares * table["size"], prices=prices).drop(columns="shares")
        formulas = "1 + x + prices", f"1 + x + w + {term}", "0 + x"
        return blpmle.Model(sold, *formulas, market_size="size", log_costs=logs, **options | more)

    found = build(table["shares"], table["prices"]).equilibrium(truth, shocks, table["prices"])
    table = table.assign(**found[["shares", "prices"]])
    return table, lambda **more: build(table["shares"], table["prices"], **more), truth, shocks


@pytest.mark.parametrize("options", [{}, {"nests": "nesting_ids"}])
@pytest.mark.parametrize("kind", KINDS)
def test_the_jacobian_is_that_of_equilibria_solved_again(kind, options):
    table, build, truth, shocks = economy(*kind, markets=4, **options)
    model = build()
    fit, place = (
        model.fit_mle(fixed=truth[model.parameters[:-5]]),
        table.groupby("market_ids").cumcount(),
    )
    slopes = []
    for side in (0, 1):
        for j in range(place.max() + 1):
            step = 1e-5 * np.outer(place == j, np.eye(2)[side])
            up, down = (
                model.equilibrium(truth, shocks + h, table["prices"]) for h in (step, -step)
            )
            slopes.append(((up - down) / 2e-5)[["shares", "prices"]].to_numpy())
    slopes, total = np.reshape(slopes, (2, -1, len(table), 2)), 0.0
    for rows in table.groupby("market_ids").indices.values():
        total += np.linalg.slogdet(slopes[:, : len(rows), rows].reshape(2 * len(rows), -1))[1]
    errors = fit.residuals().to_numpy()
    density = stats.multivariate_normal(None, errors.T @ errors / len(errors)).logpdf(errors).sum()
    assert fit.log_likelihood == pytest.approx(density - total, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_a_maximum_near_the_truth(kind, tmp_path):
    _, build, truth, _ = economy(*kind, markets=100)  # GMM's instruments are weak in fewer
    fit = (model := build()).fit_mle()
    assert fit.warnings == []
    for each in (fit, model.fit_gmm(optimal_instruments=fit), model.fit_gmm(truth, 1)):
        assert ((each.estimates - truth) / each.std_errors).abs().max(skipna=False) < 3.5
    theta = fit.estimates[:3]
    for name in theta.index:  # along a column of the covariance, ℓ falls by half the square
        step = 0.05 * fit.covariance[name][:3] / fit.std_errors[name]
        up, down = (model.fit_mle(fixed=theta + h).log_likelihood for h in (step, -step))
        assert abs(up - down) < 1e-4
        assert 2 * fit.log_likelihood - up - down == pytest.approx(0.05**2, rel=0.01)
    fit.save(tmp_path / "a.fit")
    assert blpmle.load(tmp_path / "a.fit").merger({2: 1}).prices.equals(fit.merger({2: 1}).prices)


def test_gmm_and_mergers_equal_pyblps():
    table, _, truth, _ = economy("log(shares)", -0.06, True)
    table, formulas = instrumented(table), ("1 + x + prices", "0 + x", "1 + x + w + log(shares)")
    model = blpmle.Model(table, formulas[0], formulas[2], formulas[1], log_costs=True)
    fit = model.fit_gmm(truth, 1)
    problem = pyblp.Problem(
        list(map(F, formulas)), table, integration=pyblp.Integration("product", 9), costs_type="log"
    )
    theirs = problem.solve(2, beta=[None, None, -1], optimization=TIGHT, iteration=EXACT)
    order = ["gamma[Intercept]", "gamma[x]", "gamma[w]", "gamma[log(shares)]"]
    assert_allclose(fit.estimates[order], theirs.gamma.ravel(), rtol=1e-4)
    assert_allclose(fit.std_errors[order], theirs.gamma_se.ravel(), rtol=1e-4)
    merged = pyblp.Simulation(
        list(map(F, formulas)),
        table.assign(firm_ids=table["firm_ids"].replace(2, 1)),
        theirs.beta,
        theirs.sigma,
        gamma=theirs.gamma,
        integration=pyblp.Integration("product", 9),
        xi=theirs.xi,
        omega=theirs.omega,
        costs_type="log",
    ).replace_endogenous(prices=table["prices"], constant_costs=False)
    assert_allclose(fit.merger({2: 1}).prices, merged.product_data.prices.ravel(), rtol=1e-5)
    assert list(fit.first_stage) == ["prices", "output"]


@pytest.mark.parametrize("kind", KINDS)
def test_profits_integrate_marginal_cost_and_passthrough_follows_it(kind):
    (term, slope, logs), (table, build, truth, _) = kind, economy(*kind, markets=4)
    fit = build().fit_mle(fixed=truth[["alpha", "sigma[x]", f"gamma[{term}]"]])
    change, row = fit.counterfactual(tax=0.1), table.iloc[0]

    def marginal(share):
        pair = np.array([row["shares"], share]) * (row["size"] if "quantities" in term else 1)
        shift = slope * np.diff(np.log(pair) if "log" in term else pair).item()
        return fit.costs()[0] * np.exp(shift) if logs else fit.costs()[0] + shift

    total = integrate.quad(marginal, 0, change.shares[0])[0]
    assert change.profits[0] == pytest.approx(
        change.prices[0] / 1.1 * change.shares[0] - total, rel=1e-6
    )
    nudged = fit.counterfactual(costs=fit.costs() + 1e-6 * (table.index == 0))
    rates = fit.passthrough(1)[table.at[0, "product_ids"]]
    assert_allclose((nudged.prices - table["prices"])[: len(rates)] / 1e-6, rates, atol=1e-4)


def test_with_effects_clusters_and_demand_alone():
    _, build, truth, _ = economy(*KINDS[0])
    model, name = build(absorb="market_ids"), "gamma[log(quantities)]"
    fit = model.fit_mle(starts=1, cluster="product_ids")
    assert abs(fit.estimates[name] - truth[name]) < 3 * fit.std_errors[name]
    assert fit.bootstrap(3, by="series").failed == 0
    alone = model.fit_gmm(optimal_instruments=fit, supply=False)
    assert list(alone.estimates.index) == ["alpha", "sigma[x]", "beta[x]"]
    assert blpmle.compare(fit, alone).df == 2
    # A row's own score has a mean of zero only if its part of the Jacobian is right.
    plain = build().fit_mle(starts=1)
    by_row = plain.model.fit_mle(plain.estimates, 1, cluster=range(len(plain.costs())))
    assert_allclose(by_row.std_errors, plain.std_errors, rtol=0.3)


@pytest.mark.parametrize("terms", ["I(shares ** 2)", "x:shares", "shares + log(shares)"])
def test_other_terms_in_output_are_refused(build, terms):
    with pytest.raises(blpmle.InputError, match=r"must be shares or log\(shares\)"):
        build(cost=f"1 + w + {terms}")


def test_a_slope_that_runs_away_is_named():
    """Here the likelihood peaks beyond infinity, at a slope of the other sign."""
    model = economy("log(shares)", 0.2, False)[1]()
    with pytest.warns(blpmle.BLPWarning) as caught:
        fit = model.fit_mle({"gamma[log(shares)]": -20}, starts=1)
    assert not fit.converged
    assert any("slope of costs in output ran off" in str(x.message) for x in caught)
