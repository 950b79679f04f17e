from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import plain
from blpmle.core.estimators.information import information
from blpmle.core.layout import Batch
from blpmle.core.layout import batch as layout
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.optimum import unproven
from blpmle.core.search.status import Status
from replication.published import PublishedLikelihood
from synthetic import KINDS, central_differences, economy


def at(likelihood, theta):
    return likelihood([0], theta[None])[0]


@pytest.mark.parametrize("log_costs", [False, True])
def test_value_and_gradient_equal_the_papers_method(log_costs):
    sample, theta, *_ = economy(log_costs=log_costs)
    value, gradient = plain.likelihood_and_gradient(sample, 1.1 * theta)
    point = at(Likelihood(Batch([sample])), 1.1 * theta)
    assert -point.value == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(-point.gradient, gradient, atol=1e-8)


@pytest.mark.parametrize("variant", [Likelihood, PublishedLikelihood])
@pytest.mark.parametrize("log_costs", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_gradient_equals_finite_differences(kind, log_costs, variant):
    sample, theta, *_ = economy(4, kind, log_costs)
    likelihood = variant(Batch([sample]))
    point = at(likelihood, theta)
    numerical = central_differences(lambda t: at(likelihood, t).value, theta)
    np.testing.assert_allclose(point.gradient, numerical, rtol=1e-6, atol=1e-6)
    outcomes = central_differences(lambda t: at(likelihood, t).implied.outcomes.numpy(), theta)
    np.testing.assert_allclose(point.implied.derivatives, outcomes, rtol=1e-6, atol=1e-7)


def test_concentrating_out_maximises_the_unconcentrated_likelihood():
    sample, theta, *_ = economy(log_costs=True)
    likelihood = Likelihood(Batch([sample]))
    point = at(likelihood, theta)
    linear = likelihood.projection.coefficients(0, point.implied.outcomes - point.residuals)
    sigma = np.cov(point.residuals, bias=True)
    rest = float(point.implied.log_jacobians.sum() + point.implied.costs.log().sum())

    def unconcentrated(values):
        fitted = [sample.demand @ values[:2], sample.cost @ values[2:]]
        normal = stats.multivariate_normal(cov=sigma).logpdf(
            (point.implied.outcomes.numpy() - fitted).T
        )
        return normal.sum() - rest

    density = stats.multivariate_normal(cov=sigma).logpdf(point.residuals.T).sum()
    assert point.shocks.log_densities().sum() == pytest.approx(density, abs=1e-9)
    assert unconcentrated(linear) == pytest.approx(-point.value, abs=1e-9)
    np.testing.assert_allclose(central_differences(unconcentrated, linear), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "log_costs", "variant"),
    [
        ("normal", False, Likelihood),
        ("income", True, Likelihood),
        ("lognormal", True, Likelihood),
        ("cross_owned", False, Likelihood),
        ("normal", True, PublishedLikelihood),
    ],
)
def test_hessian_and_scores_equal_finite_differences(kind, log_costs, variant):
    sample, theta, *_ = economy(5, kind, log_costs)
    likelihood, size = variant(Batch([sample])), len(theta)
    point, points = at(likelihood, theta), {}
    probes = [point, *likelihood([0] * size, theta + 1e-6 * np.eye(size), [point] * size, False)]
    end = replace(unproven(point, Status.UNSETTLED), probes=probes)
    measured = information(likelihood, 0, end)

    def by_market(values):
        """−ℓ_t at (θ, coefficients on the bases, entries of Σ⁻¹), from SciPy's normal density."""
        key = values[:size].tobytes()
        if key not in points:
            points[key] = at(likelihood, values[:size]).implied
        implied = points[key]
        linear = (measured.to_parameters @ values)[size:]
        errors = implied.outcomes.numpy() - [sample.demand @ linear[:2], sample.cost @ linear[2:]]
        sigma = np.linalg.inv(values[-3:][[[0, 1], [1, 2]]])
        rows = -stats.multivariate_normal(cov=sigma).logpdf(errors.T)
        if log_costs and variant.log_cost_term:
            rows += implied.outcomes[1].numpy()
        return np.bincount(sample.market, rows) + implied.log_jacobians.numpy()

    estimates = np.r_[
        theta, likelihood.projection.coefficients(0, point.implied.outcomes - point.residuals)
    ]
    precision = np.linalg.inv(point.residuals @ point.residuals.T / len(sample.shares))[
        np.triu_indices(2)
    ]
    values = np.r_[np.linalg.solve(measured.to_parameters[:, :-3], estimates), precision]
    np.testing.assert_allclose(measured.scores, central_differences(by_market, values), atol=1e-5)

    def gradient(v):
        return central_differences(lambda u: by_market(u).sum(), v, 1e-4)

    hessian = central_differences(gradient, values, 1e-4)
    np.testing.assert_allclose(measured.hessian, hessian, rtol=1e-5, atol=1e-4)


def test_a_variant_that_changes_nothing_equals_the_fast_route():
    class Same(Likelihood):
        def residuals(self, outcomes, bases):
            return super().residuals(outcomes, bases)

    sample, theta, *_ = economy(log_costs=True)
    fast, slow = (at(variant(Batch([sample])), theta) for variant in (Likelihood, Same))
    np.testing.assert_allclose(fast.residuals, slow.residuals, atol=1e-10)
    np.testing.assert_allclose(fast.gradient, slow.gradient, atol=1e-8)


def test_a_negative_cost_is_infeasible_under_log_costs_unless_floored():
    sample, theta, *_ = economy(log_costs=True)
    low = theta * [0.3, 1, 0.3]
    point = at(Likelihood(Batch([sample])), low)
    assert point.implied.costs.min() < 0
    assert not point.feasible
    floored = at(PublishedLikelihood(Batch([sample])), low)
    assert floored.implied.outcomes[1].min() == pytest.approx(np.log(0.001))


def test_results_do_not_depend_on_grouping_chunks_or_company(monkeypatch):
    sample, theta, *_ = economy(log_costs=True)
    other, *_ = economy(9, log_costs=True, sizes=(30, 2, 25))
    alone = at(Likelihood(Batch([sample])), theta)
    monkeypatch.setattr(layout, "CHUNK_ENTRIES", 1)
    monkeypatch.setattr(layout, "GROUP_WASTE", 500)
    batch = Batch([other, sample])
    assert len(batch.groups) > 3
    assert {len(points) for points, _ in batch.chunks(torch.tensor([0, 1, 1]))} == {1}
    infeasible = theta * [0.01, 1, 0.01]
    points = Likelihood(batch)([0, 1, 1], np.array([theta, infeasible, theta]))
    assert [point.feasible for point in points] == [True, False, True]
    assert points[2].value == pytest.approx(alone.value, abs=1e-10)
    np.testing.assert_allclose(points[2].gradient, alone.gradient, atol=1e-9)


def test_a_change_of_currency_shifts_the_density_by_its_jacobian():
    sample, theta, *_ = economy(log_costs=True)
    factors = np.array([1000, 1, 1000])
    dollars = replace(
        sample, prices=1000 * sample.prices, characteristics=sample.characteristics * factors
    )
    before = at(Likelihood(Batch([sample])), theta).value
    after = at(Likelihood(Batch([dollars])), theta / factors).value
    assert after - before == pytest.approx(len(sample.prices) * np.log(1000), abs=1e-8)
    assert torch.get_default_dtype() == torch.float32
