"""The three examples of docs/architecture.md, each one file and one line, against known answers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle.checks import CHECKS
from blpmle.parameters import BLOCKS
from blpmle.shocks import PARTS

F = "1 + x + prices", "1 + x + w", "0 + x"
PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
BLOCK, PART, CHECK = re.findall(r"^```python\n(.*?)^```", PAGE, re.S | re.M)

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


@pytest.fixture(autouse=True)
def _tables_are_restored():
    before = [(table, list(table)) for table in (BLOCKS, PARTS, CHECKS)]
    yield
    for table, entries in before:
        table[:] = entries


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return blpmle.load(folder / "fit")


def solved(table, shocks, **options):
    truth = pd.Series(table.attrs["parameters"]).drop("sigma[prices]")
    found = blpmle.Model(table, *F, **options).equilibrium(truth, shocks)
    return table.assign(prices=found["prices"], shares=found["shares"])


@pytest.mark.parametrize("rho", [{}, {"rho": 0.4}])
def test_a_new_block_is_estimated_tested_used_and_saved(rho, tmp_path):
    table = blpmle.simulate(40, 3, 2, parameters={"beta[Intercept]": 1, **rho})
    nests = "nesting_ids" if rho else None
    firms = {t: rows["firm_ids"].to_numpy() for t, rows in table.groupby("market_ids")}
    ownership = {t: np.where(f[:, None] == f, 1, 0.4) for t, f in firms.items()}
    shocks = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.2, (len(table), 2)), None, ["xi", "u"]
    )
    table = solved(table, shocks, ownership=ownership, nests=nests)
    known = blpmle.Model(table, *F, ownership=ownership, nests=nests).fit_mle(starts=1)

    exec(BLOCK, {})
    model = blpmle.Model(table, *F, nests=nests)
    held, fit = model.fit_mle(starts=1, fixed={"kappa": 0.4}), model.fit_mle(starts=1)
    assert held.log_likelihood == pytest.approx(known.log_likelihood, abs=1e-7)
    assert_allclose(held.std_errors.drop("kappa"), known.std_errors, rtol=1e-3)
    assert_allclose(*(x.counterfactual(tax=0.1).prices for x in (held, known)), rtol=1e-5)
    for each in (fit, model.fit_gmm(optimal_instruments=fit)):
        assert each.converged
        assert each.estimates["kappa"] == pytest.approx(0.4, abs=3 * each.std_errors["kappa"])
    test = fit.lr_test({"kappa": 0})
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)
    assert test.p_value < 0.01
    assert str(reloaded(fit, tmp_path)) == str(fit)


def test_a_new_part_of_the_law_is_estimated_and_combines_with_the_others(tmp_path):
    table = blpmle.simulate(40)
    x = table[["x"]].to_numpy()
    draws = np.random.default_rng(0).normal(0, 0.2, (len(table), 2))
    table = solved(table, pd.DataFrame(draws * np.exp(x * [1.2, -0.8]), None, ["xi", "u"]))
    plain = blpmle.Model(table, *F).fit_mle(starts=1)

    exec(PART, {})
    slopes = ["slope[xi]", "slope[u]"]
    fit = blpmle.Model(table, *F).fit_mle(plain.estimates, 1)
    whole = blpmle.Model(table, *F, absorb="firm_ids").fit_mle(
        fit.estimates, 1, persistence=True, shocks="student"
    )
    for each in (fit, whole):
        assert each.converged
        assert (abs(each.estimates[slopes] - [1.2, -0.8]) < 3 * each.std_errors[slopes]).all()
    assert str(reloaded(whole, tmp_path)) == str(whole)

    def density(fit, spread):
        unit = fit.residuals().to_numpy() / spread
        normal = stats.multivariate_normal(None, unit.T @ unit / len(unit))
        return normal.logpdf(unit).sum() - np.log(spread).sum()

    same = blpmle.Model(table, *F).fit_mle(fixed=plain.estimates[["alpha", "sigma[x]"]])
    gain = density(same, np.exp(x * same.estimates[slopes].to_numpy())) - density(plain, 1.0)
    assert same.log_likelihood - plain.log_likelihood == pytest.approx(gain, abs=1e-5)


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_a_new_check_is_raised_printed_and_saved(method, tmp_path):
    model = blpmle.Model(blpmle.simulate(20), *F)
    exec(CHECK, {})
    assert getattr(model, method)().warnings == []
    with pytest.warns(blpmle.BLPWarning, match="Demand is inelastic"):
        fit = getattr(model, method)(fixed={"alpha": 0.3})
    count = (fit.own_elasticities() > -1).sum()
    assert f"inelastic for {count} products" in str(reloaded(fit, tmp_path))
