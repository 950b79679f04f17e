"""What users write is taken as meant, or they are told how it was taken."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import InputError
from blpmle.cli import main


def said(fit, phrase):
    return any(phrase in note for note in fit.warnings)


@pytest.fixture(scope="module")
def nested():
    table = blpmle.simulate(60, parameters={"rho": 0.5, "sigma[x]": 0}, seed=7)
    rivals = table.groupby(["market_ids", "nesting_ids"])["x"].transform("sum") - table["x"]
    return table.assign(origin=table["firm_ids"] % 2, rivals=rivals)


def test_price_alone_is_a_demand_formula(table):
    fit = blpmle.Model(table, "0 + prices", instruments="w").fit_gmm()
    outside = 1 - table.groupby("market_ids")["shares"].transform("sum")
    expected = -(table["w"] @ np.log(table["shares"] / outside)) / (table["w"] @ table["prices"])
    assert fit.estimates.to_dict() == pytest.approx({"alpha": expected})
    assert blpmle.Model(table, "0 + prices", "1 + x + w", "0 + x").fit_mle().converged


def test_a_price_beside_income_is_not_dropped_in_silence(build):
    agents = pd.DataFrame({"market_ids": np.repeat(range(1, 21), 3), "weights": 1 / 3})
    options = {"agents": agents.assign(income=[0.5, 1, 2] * 20), "random": None}
    assert said(build(**options, income="income").fit_mle(), "'prices': 'I(1 / income)'")
    assert not said(build(**options, income="income", demand="x").fit_mle(), "`income`")
    both = build(**options, demographics={"prices": "I(1 / income)"})
    assert both.parameters[:2] == ["alpha", "pi[prices, I(1 / income)]"]


@pytest.mark.parametrize(
    ("absorb", "doubtful"),
    [
        ("firm_ids:trend", True),
        ("firm_ids:step", True),
        ("C(firm_ids):era", True),
        ("firm_ids:C(step)", False),
        ("firm_ids:era", False),
    ],
)
def test_an_effect_crossed_with_a_number_says_that_it_is_no_slope(build, table, absorb, doubtful):
    era = table["market_ids"] // 5
    fit = build(table.assign(era=era, trend=era, step=era / 10), absorb=absorb).fit_gmm()
    assert said(fit, "not a slope") == doubtful


@pytest.mark.parametrize("absorb", ["firm_ids[x]", "i.firm_ids#c.x", "firm_ids^market_ids"])
def test_other_packages_spellings_of_effects_are_refused_with_ours(build, absorb):
    with pytest.raises(InputError, match="A slope for each group"):
        build(absorb=absorb)


def test_commas_separate_absorbed_effects(build, table, tmp_path):
    table.to_csv(data := tmp_path / "a.csv", index=False)
    flags = ["--demand", "x + prices", "--cost", "x + w", "--absorb", "market_ids,firm_ids"]
    assert main(["fit", str(data), *flags, "--save", str(tmp_path / "fit")]) == 0
    expected = build(random=None, absorb="market_ids + firm_ids").fit_mle().estimates
    assert_allclose(blpmle.load(tmp_path / "fit").estimates, expected, rtol=1e-6)


def test_a_list_of_nests_or_clusters_says_that_it_makes_one_level(build, nested):
    listed, joined = (
        build(nested, random=None, nests=x).fit_gmm()
        for x in (["nesting_ids", "origin"], "nesting_ids:origin")
    )
    assert (said(listed, "one level"), said(joined, "one level")) == (True, False)
    assert listed.estimates.equals(joined.estimates)
    with pytest.warns(blpmle.BLPWarning, match="not two-way"):
        fit = joined.model.fit_gmm(cluster=["market_ids", "firm_ids"])
    assert fit.std_errors.equals(joined.model.fit_gmm(cluster="market_ids:firm_ids").std_errors)


def test_options_are_not_misread_or_ignored(build):
    assert said(build(random=None, integration=5).fit_mle(), "`integration` is not used")
    for attempt in (lambda: build(log_costs="no"), lambda: build().fit_gmm(initial_update="no")):
        with pytest.raises(InputError, match="True or False"):
            attempt()


@pytest.mark.parametrize(
    "options",
    [
        {"nests": "nesting_ids", "absorb": "market_ids:nesting_ids"},
        {"nests": "everything", "absorb": "market_ids"},
        {"nests": "everything", "demand": "x + prices + C(market_ids)"},
    ],
)
def test_effects_that_leave_rho_unidentified_are_refused(nested, options):
    given = {"demand": "x + prices", "instruments": "w + I(w**2) + I(x**2)"} | options
    model = blpmle.Model(nested.assign(everything=1), **given)
    with pytest.raises(InputError, match="rho unidentified"):
        model.fit_gmm()
    held = model.fit_gmm(fixed={"rho": 0.5})
    assert held.converged
    assert not said(held, "unidentified")


def test_a_held_coefficient_needs_no_instrument(nested):
    model = blpmle.Model(nested, "x + prices", instruments="w + I(w**2)", nests="nesting_ids")
    assert said(model.fit_gmm(), "weak")
    fit = model.fit_gmm(fixed={"rho": 0.5})
    assert fit.warnings == []
    plain = blpmle.Model(
        nested.drop(columns="nesting_ids"), "x + prices", instruments="w + I(w**2)"
    )
    assert fit.first_stage == pytest.approx(plain.fit_gmm().first_stage)
    model = blpmle.Model(nested, "x + prices", instruments="rivals", nests="nesting_ids")
    assert list(model.fit_gmm(fixed={"alpha": 1}).first_stage) == ["within_nest_shares"]


def test_advice_names_only_what_can_be_followed(build):
    table = blpmle.simulate(30, parameters={"ar[xi]": 0.8, "ar[u]": 0.8}, effects="market_ids")

    def advice(**options):
        return " ".join(str(build(table, **options).fit_mle().diagnose(False)).split())

    assert "add 'market_ids' to `absorb` for cost" in advice(absorb={"demand": "market_ids"})
    assert "to `absorb`" not in advice(absorb="market_ids + product_ids")
    assert "persistence=True" in advice()
    assert "persistence=True" not in advice(series="firm_ids")
