"""GMM, and everything computed from a fit, equal PyBLP's on the same problem."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle.integration import gauss_hermite

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
pyblp.options.verbose = False
F = pyblp.Formulation
EXACT = pyblp.Iteration("squarem", {"atol": 1e-14})


@pytest.fixture(scope="module")
def products():
    table = blpmle.simulate(markets=14, parameters={"sigma[prices]": 0.2}, seed=4)
    sums = pyblp.build_blp_instruments(F("1 + x"), table)
    demand = {
        f"demand_instruments{k}": z for k, z in enumerate([table["w"], *sums.T, table["x"] ** 2])
    }
    return table.assign(**demand, supply_instruments0=sums[:, 0], supply_instruments1=sums[:, 3])


@pytest.fixture(scope="module")
def agents():
    rule, rng = gauss_hermite(2, 4), np.random.default_rng(0)
    one = pd.DataFrame(rule.nodes, columns=["nodes0", "nodes1"]).assign(weights=rule.weights)
    table = pd.concat([one.assign(market_ids=t) for t in range(1, 15)], ignore_index=True)
    return table.assign(income=rng.lognormal(0, 0.2, len(table)), age=rng.normal(size=len(table)))


def stakes(a, b):
    """Firm 1 owns a third of firm 3, and not the reverse."""
    return 1.0 if a == b else 1 / 3 if (a, b) == (1, 3) else 0.0


@pytest.fixture(
    scope="module",
    params=["logit", "normal", "log costs", "income", "demographics", "lognormal", "ownership"],
)
def pair(request, products, agents, build):
    """Our fit, and PyBLP's results at its parameters."""
    case, data = request.param, dict(products.items())
    ownership = pyblp.build_ownership(products, stakes) if case == "ownership" else None
    options = {
        "logit": {"random": None},
        "normal": {"random": "0 + x + prices"},
        "log costs": {"log_costs": True},
        "income": {"demand": "1 + x", "income": "income"},
        "demographics": {"demographics": {"x": "age", "prices": "income"}},
        "lognormal": {"random": "0 + x + prices", "lognormal_price": True},
        "ownership": {"ownership": ownership},
    }[case]
    fit = build(products, agents=agents, **options).fit_mle(starts=1)
    assert fit.converged
    theta = fit.estimates
    if case in ("normal", "lognormal"):
        assert theta["sigma[prices]"] > 0.01
    if ownership is not None:
        data["ownership"] = ownership

    alpha, linear, nonlinear = theta["alpha"], "1 + x + prices", "0 + x + prices"
    people, types, given = None, None, {"beta": [np.nan, np.nan, -alpha]}
    if case == "income":
        linear, people, given = "1 + x", F("0 + I(1 / income)"), {"pi": [[0], [-alpha]]}
    elif case == "lognormal":
        linear, nonlinear, people, types = "1 + x", "0 + x + I(-prices)", F("1"), ["linear", "log"]
        given = {"pi": [[0], [np.log(alpha)]]}
    elif case == "demographics":
        people = F("0 + age + income")
        given["pi"] = np.diag(theta[["pi[x, age]", "pi[prices, income]"]])
    if case == "logit":
        problem = pyblp.Problem(F(linear), data)
    else:
        given["sigma"] = np.diag([theta["sigma[x]"], theta.get("sigma[prices]", 0)])
        problem = pyblp.Problem((F(linear), F(nonlinear)), data, people, agents, rc_types=types)
    stay = pyblp.Optimization("return")
    return fit, problem.solve(**given, method="1s", optimization=stay, iteration=EXACT)


def close(ours, theirs):
    assert_allclose(ours, np.squeeze(theirs), rtol=1e-6, atol=1e-10)


def test_what_a_fit_implies(pair):
    fit, theirs = pair
    close(fit.costs(), theirs.compute_costs())
    close(fit.markups(relative=True), theirs.compute_markups())
    close(fit.own_elasticities(), theirs.extract_diagonals(theirs.compute_elasticities()))
    close(fit.consumer_surplus(), theirs.compute_consumer_surpluses())
    for market in (1, 9):
        close(fit.elasticities(market), theirs.compute_elasticities(market_id=market))
        close(fit.diversion_ratios(market), theirs.compute_diversion_ratios(market_id=market))
        close(fit.passthrough(market), theirs.compute_passthrough(market_id=market))


def test_mergers(pair, products):
    fit, theirs = pair
    owners = products["firm_ids"].replace(2, 4)
    costs = fit.costs() * np.where(owners == 4, 0.95, 1)
    has_stakes = theirs.problem.products.ownership.size > 0
    matrix = pyblp.build_ownership(products.assign(firm_ids=owners), stakes if has_stakes else None)
    prices = theirs.compute_prices(ownership=matrix, costs=costs.to_numpy(), iteration=EXACT)
    surplus = theirs.compute_consumer_surpluses(prices) - theirs.compute_consumer_surpluses()
    for change in ({"new_firm_ids": owners}, {"new_firm_ids": {2: 4}}, {"ownership": matrix}):
        merger = fit.merger(**change, costs=costs)
        close(merger.prices, prices)
        close(merger.shares, theirs.compute_shares(prices))
        close(merger.consumer_surplus_changes, surplus)


def test_pyblp_s_new_firm_ids_discard_an_ownership_matrix(pair, products):
    fit, theirs = pair
    owners = products["firm_ids"].replace(2, 4)
    prices = theirs.compute_prices(firm_ids=owners.to_numpy(), iteration=EXACT)
    plain = pyblp.build_ownership(products.assign(firm_ids=owners))
    close(fit.merger(ownership=plain).prices, prices)
    has_stakes = theirs.problem.products.ownership.size > 0
    assert np.allclose(fit.merger(owners).prices, prices[:, 0]) != has_stakes


@pytest.mark.parametrize(
    ("clustered", "initial_update", "log_costs"), [(False, False, False), (True, True, True)]
)
def test_gmm(products, agents, build, clustered, initial_update, log_costs):
    if clustered:
        products = products.assign(
            clustering_ids=products["market_ids"] * 10 + products["firm_ids"]
        )
    start = {"alpha": 1.2, "sigma[x]": 2.0}
    model = build(products, agents=agents, log_costs=log_costs)
    fit = model.fit_gmm(start, starts=1, initial_update=initial_update)

    kind = "clustered" if clustered else "robust"
    formulas = F("1 + x + prices"), F("0 + x"), F("1 + x + w")
    costs = "log" if log_costs else "linear"
    theirs = pyblp.Problem(formulas, products, agent_data=agents, costs_type=costs).solve(
        sigma=start["sigma[x]"],
        beta=[np.nan, np.nan, -start["alpha"]],
        initial_update=initial_update,
        W_type=kind,
        se_type=kind,
        costs_bounds=(0.001, None) if log_costs else None,
        optimization=pyblp.Optimization("l-bfgs-b", {"gtol": 1e-7, "ftol": 0}),
        iteration=EXACT,
    )

    def ordered(sigma, beta, gamma):
        return np.concatenate([np.abs(beta[2]), sigma[0], beta[:2, 0], gamma[:, 0]])

    assert_allclose(fit.estimates, ordered(theirs.sigma, theirs.beta, theirs.gamma), rtol=1e-4)
    errors = ordered(theirs.sigma_se, theirs.beta_se, theirs.gamma_se)
    assert_allclose(fit.std_errors, errors, rtol=1e-4)
    statistic = theirs.run_hansen_test()
    spare = theirs.problem.MD + theirs.problem.MS - len(theirs.parameters)
    assert_allclose(fit.hansen_j, [statistic, spare, stats.chi2.sf(statistic, spare)], rtol=1e-3)
