import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blpmle.integration import Rule


def test_markets_share_one_rule(build):
    spec = build(random="0 + x + prices")
    assert spec.node_source == "rule"
    assert spec.sample.nodes[0] is spec.sample.nodes[2]
    assert spec.sample.nodes[0].shape == (3, 81)
    assert build(random="0 + x", integration=4).sample.nodes[0].shape == (2, 4)
    given = build(random="0 + x", integration=Rule([[2], [3]], [0.4, 0.6])).sample
    assert (given.nodes[1].tolist(), given.weights[1].tolist()) == ([[-1, -1], [2, 3]], [0.4, 0.6])


@pytest.mark.parametrize("demand", ["x", "x + prices"])
def test_income_nodes_and_demographics_line_up(products, agents, build, demand):
    spec = build(
        demand=demand,
        random="0 + z + x",
        agents=agents,
        income="income",
        demographics={"prices": "log(income)", "1": "age + income"},
    )
    assert spec.form.names == [
        "alpha",
        "sigma[z]",
        "sigma[x]",
        "pi[prices, log(income)]",
        "pi[Intercept, age]",
        "pi[Intercept, income]",
    ]
    assert spec.demand_names == ["beta[Intercept]", "beta[x]"]
    assert spec.form.on_price.tolist() == [True, False, False, True, False, False]
    assert (spec.node_source, len(spec.warnings)) == ("agents", demand.count("prices"))
    a, p = agents[agents.market_ids == 1972], products
    expected = [-1 / a.income, a.nodes0, a.nodes1, np.log(a.income), a.age, a.income]
    assert_allclose(spec.sample.nodes[1], expected)
    assert_array_equal(
        spec.sample.characteristics, np.c_[p.prices, p.z, p.x, p.prices, np.ones((24, 2))]
    )


def test_weights_are_never_rescaled(agents, build, refusal):
    spec = build(random="x", agents=agents.assign(weights=0.2))
    assert spec.sample.weights[0].tolist() == [0.2] * 4
    assert "do not sum to one in market 1971 (0.8)" in spec.warnings[0]
    assert "weights 0.04)" in refusal(random="x", agents=agents.assign(weights=0.01))
    assert "negative: row 0" in refusal(random="x", agents=agents.assign(weights=-1))


def test_agents_without_weights_count_equally(agents, build):
    spec = build(random="x", agents=agents.drop(columns="weights"))
    assert spec.sample.weights[0].tolist() == [0.25] * 4
    assert "no weights" in spec.warnings[0]


def test_agents_without_nodes_are_crossed_with_the_rule(agents, build):
    spec = build(random="0 + x", agents=agents.drop(columns=["nodes0", "nodes1"]), income="income")
    (factor, taste), weights = spec.sample.nodes[0], spec.sample.weights[0]
    assert (spec.node_source, len(weights)) == ("agents and rule", 36)
    assert weights @ (factor * taste**2) == pytest.approx(-(1 / agents.income[::3]).mean())
    assert "each agent is given 9 nodes" in spec.warnings[-1]


def test_many_agents_get_their_own_draws_whatever_their_order(build):
    many = pd.DataFrame({"market_ids": [1971, 1972, 1973] * 200, "income": np.arange(1.0, 601)})
    first, second = (
        build(random="x + z", agents=a, income="income").sample for a in (many, many[::-1])
    )
    nodes, weights = first.nodes[0], first.weights[0]
    assert_array_equal(nodes, second.nodes[0])
    assert nodes.shape == (4, 4000)
    assert_allclose(nodes[1:] * weights @ nodes[1:].T, np.eye(3), atol=0.02)
    assert_allclose(nodes[1:] * weights @ nodes[0], 0, atol=1e-15)


@pytest.mark.parametrize("spelling", ["{}", "0{}", "{}.0"])
def test_market_ids_match_across_types(agents, build, spelling):
    text = agents.assign(market_ids=agents.market_ids.map(spelling.format))
    assert_array_equal(build(random="x", agents=text).sample.nodes[2][1], agents.nodes0[2::3])


def test_agents_of_other_markets_are_not_checked(products, agents, build):
    agents.loc[2, "nodes0"] = np.nan
    assert "no products: 1973" in build(products[:16], random="x", agents=agents).warnings[0]


def test_nodes_may_count_from_one_or_be_too_many(agents, build):
    from_one = agents.rename(columns={"nodes0": "nodes1", "nodes1": "nodes2"})
    spec = build(random="0 + x", agents=from_one)
    assert_array_equal(spec.sample.nodes[0][1], agents.nodes0[::3])
    assert "take nodes1" in spec.warnings[0]


def test_bad_agents(agents, refusal):
    assert "no agents for market 1973" in refusal(random="x", agents=agents[:2])
    assert "nodes0 to nodes2" in refusal(random="x + z", agents=agents)
    assert "no column 'nodes0'" in refusal(random="x", agents=agents[["market_ids", "weights"]])
    assert "Both `integration`" in refusal(random="x", agents=agents, integration=5)
    assert "has 1 dimensions" in refusal(random="x", integration=Rule([[0]], [1]))
    assert "`agents` is needed" in refusal(income="income")
    assert "Did you mean 'income'" in refusal(agents=agents, income="incme")
    assert "zero or negative" in refusal(agents=agents, income="nodes0")
    assert "Remove the 1" in refusal(agents=agents, demographics={"x": "1 + age"})
    assert "collinear with a constant" in refusal(agents=agents, demographics={"x": "weights"})
    assert "collinear with 1 / income" in refusal(
        agents=agents, income="income", demographics={"prices": "I(1 / income)"}
    )
    crowd = agents.iloc[[1, 2] + [0] * 100_001]
    assert "100,001 nodes, and the limit is 100,000" in refusal(random="x", agents=crowd)
