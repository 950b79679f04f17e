"""A new component of the shocks' distribution, and a new check: each one class and one line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import blpmle
from blpmle.checks import CHECKS
from blpmle.shocks import COMPONENTS
from blpmle.shocks.base import ShockComponent

F = "1 + x + prices", "1 + x + w", "0 + x"

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


@pytest.fixture(autouse=True)
def _tables_are_restored():
    before = [(table, list(table)) for table in (COMPONENTS, CHECKS)]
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


class Slope(ShockComponent):
    """The log standard deviation of each shock is linear in the last demand regressor."""

    stem = "slope"
    title = "heteroskedastic"
    names = ("slope[xi]", "slope[u]")

    def __init__(self, x):
        self.log_sd_design = x[:, None, None] * np.eye(2)

    @classmethod
    def read(cls, spec, settings):
        return cls(spec.sample.demand[:, -1])


def test_a_new_component_is_estimated_and_combines_with_the_others(tmp_path):
    table = blpmle.simulate(40)
    x = table[["x"]].to_numpy()
    draws = np.random.default_rng(0).normal(0, 0.2, (len(table), 2))
    table = solved(table, pd.DataFrame(draws * np.exp(x * [1.2, -0.8]), None, ["xi", "u"]))
    plain = blpmle.Model(table, *F).fit_mle(starts=1)

    COMPONENTS.append(Slope)
    slopes = ["slope[xi]", "slope[u]"]
    fit = blpmle.Model(table, *F).fit_mle(plain.estimates, 1)
    whole = blpmle.Model(table, *F, absorb="firm_ids").fit_mle(
        fit.estimates, 1, persistence=True, shocks="student"
    )
    for each in (fit, whole):
        assert each.converged
        assert (abs(each.estimates[slopes] - [1.2, -0.8]) < 3 * each.std_errors[slopes]).all()
    assert str(reloaded(whole, tmp_path)) == str(whole)

    def density(fit, sds):
        unit = fit.residuals().to_numpy() / sds
        normal = stats.multivariate_normal(None, unit.T @ unit / len(unit))
        return normal.logpdf(unit).sum() - np.log(sds).sum()

    same = blpmle.Model(table, *F).fit_mle(fixed=plain.estimates[["alpha", "sigma[x]"]])
    gain = density(same, np.exp(x * same.estimates[slopes].to_numpy())) - density(plain, 1.0)
    assert same.log_likelihood - plain.log_likelihood == pytest.approx(gain, abs=1e-5)


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_a_new_check_is_raised_printed_and_saved(method, tmp_path):
    model = blpmle.Model(blpmle.simulate(20), *F)

    def inelastic(case):
        if count := (case.state.own_elasticities() > -1).sum():
            yield f"Demand is inelastic for {count} products. Check their prices."

    CHECKS.append(inelastic)
    assert getattr(model, method)().warnings == []
    with pytest.warns(blpmle.BLPWarning, match="Demand is inelastic"):
        fit = getattr(model, method)(fixed={"alpha": 0.3})
    count = (fit.own_elasticities() > -1).sum()
    assert f"inelastic for {count} products" in str(reloaded(fit, tmp_path))
