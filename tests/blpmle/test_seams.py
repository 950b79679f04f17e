"""A new cost function, component of the shocks' distribution or check is one class or function."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import blpmle
from blpmle.checks import CHECKS
from blpmle.core.market import costs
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


class RootCosts(costs.CostFunction):
    """g(c) = √c."""

    is_linear = False
    needs_positive_costs = True
    has_pole_at_zero = True

    def index(self, costs, floor):
        return np.sqrt(costs.clip(min=floor))

    def costs_at(self, index):
        return index**2

    def log_jacobian(self, index):
        root = index[..., :1]
        return torch.cat([(2 * root).log(), index[..., 1:] / root], -1)

    def shifted(self, costs, shift):
        return (costs.sqrt() + shift) ** 2

    def cost_per_index(self, costs):
        return 2 * costs.sqrt()

    def with_cost_index(self, levels, present, floors):
        root = levels[:, :, 1, :1].sqrt()
        index = torch.cat([root, levels[:, :, 1, 1:] / (2 * root)], -1)
        return torch.stack([levels[:, :, 0], index], 2)

    def average(self, costs, output_slope, output):
        raise NotImplementedError("This model has no term in output.")


def test_a_new_cost_function_has_its_likelihood_instruments_and_equilibrium(monkeypatch):
    table = blpmle.simulate(12, firms=3, seed=4)
    linear_model = blpmle.Model(table, *F, integration=3)
    monkeypatch.setattr(costs, "LogCosts", RootCosts)  # which `log_costs` selects
    model = blpmle.Model(table, *F, integration=3, log_costs=True)
    fit = model.fit_mle(starts=1)
    assert fit.converged

    gamma = fit.estimates.filter(like="gamma").to_numpy()
    explained = gamma[0] + table[["x", "w"]] @ gamma[1:]
    np.testing.assert_allclose(np.sqrt(fit.costs()), explained + fit.residuals()["u"])

    # At the same θ, the two likelihoods differ only in the shocks' density and in Σ log dc/dg.
    def log_density(fit):
        shocks = fit.residuals().to_numpy()
        return stats.multivariate_normal(cov=shocks.T @ shocks / len(shocks)).logpdf(shocks).sum()

    linear = linear_model.fit_mle(fixed=fit.estimates[["alpha", "sigma[x]"]])
    expected = log_density(fit) - log_density(linear) - np.log(2 * np.sqrt(fit.costs())).sum()
    assert fit.log_likelihood - linear.log_likelihood == pytest.approx(expected)

    outcome = model.equilibrium(fit.estimates, fit.residuals())
    np.testing.assert_allclose(outcome["prices"], table["prices"])
    optimal = model.fit_gmm(optimal_instruments=fit)
    assert abs(optimal.estimates["alpha"] - 1) < 3 * optimal.std_errors["alpha"]
