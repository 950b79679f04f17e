"""A new part of the law, and a new check: each one class and one line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import blpmle
from blpmle.checks import CHECKS
from blpmle.core.distributions.component import Component
from blpmle.shocks import COMPONENTS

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


class Slope(Component):
    """The log standard deviation of each shock is linear in the last demand regressor."""

    stem, title, names = "slope", "of varying spread", ("slope[xi]", "slope[u]")

    def __init__(self, x):
        self.x, self.kinds = x[:, None], np.unique(x, return_inverse=True)[1]

    @classmethod
    def read(cls, spec, options):
        return cls(spec.sample.demand[:, -1])

    def shape(self, coordinates, law):
        now, then = (np.exp(coordinates * self.x[rows]) for rows in (law.rows, law.earlier))
        scale = law.scale * now[..., None] * now[..., None, :]
        return law._replace(scale=scale, decay=law.decay * now / then)


def test_a_new_part_of_the_law_is_estimated_and_combines_with_the_others(tmp_path):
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

    def inelastic(case):
        if count := (case.state.own_elasticities() > -1).sum():
            yield f"Demand is inelastic for {count} products. Check their prices."

    CHECKS.append(inelastic)
    assert getattr(model, method)().warnings == []
    with pytest.warns(blpmle.BLPWarning, match="Demand is inelastic"):
        fit = getattr(model, method)(fixed={"alpha": 0.3})
    count = (fit.own_elasticities() > -1).sum()
    assert f"inelastic for {count} products" in str(reloaded(fit, tmp_path))
