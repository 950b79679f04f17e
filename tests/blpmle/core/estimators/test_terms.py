"""A criterion is a sum of terms, and one more term is one class."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blpmle
import plain
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.procedures import gmm
from blpmle.core.estimators.terms.auxiliary import AuxiliaryMoments
from blpmle.core.estimators.terms.jacobian import LogJacobian
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.objective import Limits
from synthetic import central_differences, economy

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")

PRODUCTS = blpmle.simulate(markets=10, firms=3, products=3, seed=1)


class Penalty(AuxiliaryMoments):
    """A quadratic penalty: an outside estimate of one entry of θ, with its standard error."""

    def __init__(self, position, mean, std_error):
        super().__init__(np.array([[std_error**2]]))
        self.position = position
        self.mean = mean

    def errors(self, theta, implied):
        errors = np.zeros((*theta.shape[:-1], 1, 1 + theta.shape[-1]))
        errors[..., 0, 0] = theta[..., self.position] - self.mean
        errors[..., 0, 1 + self.position] = 1
        return errors


def plain_logit():
    """Demand alone with no random coefficient, where GMM is linear, and its instruments."""
    sample = blpmle.Model(PRODUCTS, "1 + x + prices")._specification.sample
    shifter = PRODUCTS["w"].to_numpy()
    instruments = np.c_[sample.demand, shifter, shifter**2, PRODUCTS["x"] ** 2]
    return sample, instruments


def logit_delta(sample):
    outside_shares = 1 - np.bincount(sample.market, sample.shares)[sample.market]
    return np.log(sample.shares / outside_shares)


def test_a_penalised_likelihood_agrees_with_the_papers_method():
    mean, std_error = 1.5, 0.1

    class Penalised(Likelihood):
        def __init__(self, batch):
            super().__init__(batch)
            self.terms += (Penalty(0, mean, std_error),)

    model = blpmle.Model(PRODUCTS, "1 + x + prices", "1 + x + w", "0 + x")
    fit = model.fit_mle(starts=1, likelihood=Penalised, progress=False)
    theta = fit.estimates.to_numpy()[:2]
    sample = model._specification.sample

    def gradient(values):
        of_penalty = np.array([(values[0] - mean) / std_error**2, 0])
        return of_penalty - plain.likelihood_and_gradient(sample, values)[1]

    covariance = np.linalg.inv(central_differences(gradient, theta))
    std_errors = np.sqrt(np.diag(covariance))
    assert fit.converged
    assert_allclose(covariance @ gradient(theta) / std_errors, 0, atol=1e-4)
    assert_allclose(fit.std_errors[:2], std_errors, rtol=1e-4)

    value, own_gradient = plain.likelihood_and_gradient(sample, theta)
    assert abs(own_gradient[0]) * std_errors[0] > 0.2  # so the penalty has moved the estimate
    distance = (theta[0] - mean) / std_error
    log_density = -(distance**2) / 2 - np.log(std_error * np.sqrt(2 * np.pi))
    assert fit.log_likelihood == pytest.approx(value + log_density, abs=1e-8)


def test_penalised_gmm_equals_its_closed_form():
    mean, std_error = 1.5, 0.2
    sample, instruments = plain_logit()
    moments = Moments(Batch([sample]), [(instruments, sample.cost)])
    penalised = moments.with_term(Penalty(0, mean, std_error))
    (estimate,) = gmm(penalised, [np.ones((1, 1))], Weighting())

    delta = logit_delta(sample)
    regressors = np.c_[-sample.prices, sample.demand]
    jacobian = instruments.T @ regressors
    precision = np.diag([1 / std_error**2, 0, 0])

    def solve(weights):
        bread = jacobian.T @ weights @ jacobian + precision
        target = jacobian.T @ weights @ instruments.T @ delta + precision[0] * mean
        return np.linalg.solve(bread, target), np.linalg.inv(bread)

    def moment_covariance(parameters):
        by_row = instruments * (delta - regressors @ parameters)[:, None]
        return len(by_row) * np.cov(by_row.T, bias=True)

    first_step, _ = solve(np.linalg.inv(instruments.T @ instruments))
    weights = np.linalg.inv(moment_covariance(first_step))
    parameters, inverse = solve(weights)
    meat = jacobian.T @ weights @ moment_covariance(parameters) @ weights @ jacobian + precision

    assert estimate.best.converged
    assert estimate.moments == instruments.shape[1] + 1
    assert_allclose(estimate.parameters, parameters, rtol=1e-6)
    assert_allclose(estimate.covariance, inverse @ meat @ inverse, rtol=1e-6)
    (unpenalised,) = gmm(moments, [np.ones((1, 1))], Weighting())
    assert abs(unpenalised.parameters[0] - parameters[0]) > 0.01


def test_gmm_refuses_a_term_whose_variance_it_cannot_count():
    sample, instruments = plain_logit()
    with pytest.raises(TypeError, match="only AuxiliaryMoments"):
        Moments(Batch([sample]), [(instruments, sample.cost)]).with_term(LogJacobian())


def test_a_copy_of_gmm_holds_alpha_and_updates_its_own_weights():
    """At a fixed α, the iterated criterion is the Anderson-Rubin statistic of the plain logit."""
    sample, instruments = plain_logit()
    moments = Moments(Batch([sample]), [(instruments, sample.cost)])
    alpha = np.array([[0.7]])
    before = moments([0], alpha)[0].value

    held = moments.but(limits=Limits.of(sample.form, np.array([True])))
    for _ in range(15):
        (estimate,) = gmm(held, [alpha], Weighting())

    xi = logit_delta(sample) + 0.7 * sample.prices - sample.demand @ estimate.parameters[1:]
    by_row = instruments * xi[:, None]
    total = by_row.sum(0)
    statistic = total @ np.linalg.solve(len(xi) * np.cov(by_row.T, bias=True), total)
    assert estimate.parameters[0] == 0.7
    assert estimate.best.point.value == pytest.approx(statistic, rel=1e-6)
    assert moments([0], alpha)[0].value == before


@pytest.mark.parametrize("estimator", ["likelihood", "gmm"])
def test_each_terms_rows_sum_to_its_value_and_gradient(estimator):
    sample, theta, *_ = economy(log_costs=True)
    if estimator == "likelihood":
        objective = Likelihood(Batch([sample]))
    else:
        instruments = np.c_[sample.cost, sample.cost[:, 1:] ** 2, sample.cost[:, 1:] ** 3]
        objective = Moments(Batch([sample]), [(instruments, instruments)])
    (point,) = objective([0], theta[None])

    gradient = 0
    for term in objective.terms:
        contribution = term.assess_point(objective, 0, point)
        values = term.values_by_row(objective, 0, point)
        scores = term.scores(objective, 0, point)
        assert_allclose(values.sum(), contribution.value[0], rtol=1e-10)
        assert_allclose(scores.sum(0), contribution.gradient[0], rtol=1e-8)
        gradient += contribution.gradient[0]
    assert_allclose(gradient, point.gradient, rtol=1e-12)
