"""Under log costs: the likelihood's pole, and GMM's floor."""

import pytest
from numpy.testing import assert_allclose

import blpmle


def said(fit, phrase):
    return any(phrase in note for note in fit.warnings)


def heavy(seed):
    data = blpmle.simulate(40, log_costs=True, parameters={"df": 3}, seed=seed)
    return blpmle.Model(data, "1 + x + prices", "1 + x + w", log_costs=True)


def edge(fit):
    return fit.estimates["alpha"] * fit.markups(relative=True).max()


@pytest.mark.parametrize(("seed", "higher"), [(0, True), (1, False)])
def test_a_pole_is_mentioned_and_warned_of_where_it_can_be_reached(seed, higher):
    fit = (model := heavy(seed)).fit_mle(shocks="student")
    near = model.fit_mle(shocks="student", fixed={"alpha": edge(fit) * (1 + 1e-13)})
    assert (near.log_likelihood > fit.log_likelihood) == higher
    assert "the likelihood has a pole" in str(fit)
    assert said(fit, "The estimate is a local maximum") == higher == bool(fit.warnings)
    assert said(near, "at a pole")
    assert "pole" not in str(model.fit_mle())


def test_a_start_at_the_pole_still_gives_the_interior_maximum():
    fit = (model := heavy(0)).fit_mle(shocks="student")
    again = model.fit_mle({"alpha": edge(fit) * (1 + 1e-9)}, 1, shocks="student")
    assert again.converged
    assert_allclose(again.estimates, fit.estimates, rtol=1e-4)
    assert said(again, "local maximum")
    assert "ran to a pole" in again.optima["message"].iloc[-1]


def test_costs_on_gmms_floor_bring_a_warning_on_the_errors(build):
    table = blpmle.simulate(30, log_costs=True)
    assert not said(build(table, log_costs=True).fit_gmm(), "floor")
    table.loc[[4, 9], "prices"] = 0.3
    fit = build(table, log_costs=True).fit_gmm()
    assert (fit.costs() < 0.001).sum() == 2
    assert said(fit, "stands in for 2 costs")


def test_a_runaway_alpha_is_not_called_converged(build, table):
    wrong = table.assign(
        prices=table["prices"].mask(table.index.isin([3, 80]), 12 * table["prices"].max())
    )
    fit = build(wrong, random=None).fit_mle()
    assert not fit.converged
    assert said(fit, "alpha ran off towards infinity")
