"""A row that its own effect or dummy fits exactly says nothing, and counts for nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle


@pytest.fixture(scope="module")
def data():
    """Normal shocks, with two products in five sold once."""
    table = blpmle.simulate(60, seed=6)
    once = np.random.default_rng(0).random(len(table)) < 0.4
    return table.assign(once=once, model=np.where(once, 100 + table.index, table["product_ids"]))


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": False},
        {"cluster": False, "count_effects": True},
        {"cluster": "model"},
        {"cluster": "model", "centre_clusters": True},
        {"cluster": "market_ids", "count_effects": True},
    ],
)
def test_gmm_equals_that_without_them(data, options):
    gone = (data["shares"] * data["once"]).groupby(data["market_ids"]).transform("sum")
    rest = data.assign(shares=data["shares"] / (1 - gone))[~data["once"]]
    whole, part = (
        blpmle.Model(x, "x + prices", absorb="model", instruments="w + I(w**2)").fit_gmm(**options)
        for x in (data, rest)
    )
    assert_allclose(whole.estimates, part.estimates, rtol=1e-8)
    assert_allclose(whole.std_errors, part.std_errors, rtol=1e-8)
    assert_allclose(whole.hansen_j, part.hansen_j, rtol=1e-7)
    assert whole.first_stage == pytest.approx(part.first_stage)
    assert_allclose(whole.influence()["alpha"][rest.index], part.influence()["alpha"], atol=1e-8)
    assert f"{data['once'].sum()} singletons" in whole.warnings[0]
    assert whole.warnings[1:] == part.warnings
    assert f"{data['once'].sum()} in demand" in str(whole)


@pytest.mark.parametrize("absorb", ["model", {"demand": "model"}, {"cost": "model"}])
def test_they_do_not_pass_for_heavy_tails(build, data, absorb):
    model = build(data, absorb=absorb)
    normal, student = (model.fit_mle(starts=1, shocks=name) for name in ("normal", "student"))
    for fit in (normal, student):
        assert fit.converged
        assert fit.diagnose(False).normality["p_value"].min() > 0.01
        assert not fit.influence()["flagged"].any()
    assert student.estimates["df"] > 20
    assert blpmle.compare(student, normal).p_value > 0.05


def test_nor_do_rows_with_a_dummy_of_their_own(build, data):
    model = build(data.head(200), demand="x + prices + C(model)", cost="x + w + C(model)")
    normal, student = (model.fit_mle(starts=1, shocks=name) for name in ("normal", "student"))
    assert student.estimates["df"] > 10
    assert normal.diagnose(False).normality["p_value"].min() > 0.01
    assert blpmle.compare(student, normal).p_value > 0.05


def test_they_leave_long_series_long_and_do_not_count_as_clusters(build, data):
    fit = build(data, absorb="model", series="model").fit_mle(persistence=True, cluster="model")
    assert fit.converged
    assert abs(fit.estimates["ar[xi]"]) < 3 * fit.std_errors["ar[xi]"]
    assert any("only 15 clusters" in note for note in fit.warnings)


def test_a_test_against_a_model_without_them_does_not_depend_on_units(build, data):
    def statistic(unit):
        table = data.assign(
            prices=data["prices"] * unit, g=data["firm_ids"].mask(data.index < 2, -data.index - 1)
        )
        fits = (build(table, random=None, absorb=x).fit_mle() for x in ("g", None))
        return blpmle.compare(*fits).statistic

    assert statistic(1000) == pytest.approx(statistic(1), abs=1e-5)


def test_a_row_that_links_two_sets_of_effects_is_one_too(build, table):
    first = table["market_ids"] <= 10
    owner = (table["firm_ids"] + 10 * first).mask(table.index == 0, 1)
    assert "1 in demand" in str(build(table.assign(g=owner), absorb="market_ids + g").fit_gmm())


def test_agents_of_no_weight_are_not_counted(build):
    one = pd.DataFrame({"nodes0": [-1, 1, 90], "weights": [0.5, 0.5, 0]})
    agents = pd.concat(one.assign(market_ids=t) for t in range(1, 21))
    whole, part = (build(agents=x).fit_mle() for x in (agents, agents[agents["weights"] > 0]))
    assert str(whole) == str(part)
