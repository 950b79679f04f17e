"""Subclasses of `Likelihood`, written as users of earlier releases wrote them, give the same fits.

The classes here are frozen. They must not be updated to follow a change in the library.
"""

from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.core.als import alternate, dot, minimising_step, project
from blpmle.core.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


def printed_step(ols, basis, other):
    projected = project(basis, other)
    return ols - projected * (dot(other, ols) / dot(other, other + projected))


class PrintedSign(Likelihood):
    name = "mle_printed_sign"

    def residuals(self, outcomes, bases):
        return alternate(outcomes, bases, printed_step)


class MinimisingSign(Likelihood):
    def residuals(self, outcomes, bases):
        return alternate(outcomes, bases, minimising_step)


class NoLogCostTerm(Likelihood):
    name = "mle_no_log_cost_term"
    log_cost_term = False
    floors_costs = True


class PublishedLikelihood(PrintedSign, NoLogCostTerm):
    name = "mle_published"


class Tilted(Likelihood):
    """Adds α to the criterion."""

    def __call__(self, samples, theta, near=None, invert=True):
        points = super().__call__(samples, theta, near, invert)
        return [
            replace(x, value=x.value + x.theta[0], gradient=x.gradient + (1, 0))  # noqa: RUF005
            for x in points
        ]


# Each variant's name, and then its α, the standard error of α and ℓ, as release 625bf7a gave them.
RELEASED = {
    PrintedSign: ("mle_printed_sign", 1.2634319, 0.1970223, 345.5831902),
    MinimisingSign: ("MinimisingSign", 1.2961312, 0.1963519, 345.6147298),
    NoLogCostTerm: ("mle_no_log_cost_term", 2.1570400, 0.3015344, 426.6889895),
    PublishedLikelihood: ("mle_published", 1.6194841, 0.2005424, 421.9504159),
    Tilted: ("Tilted", 1.2589474, 0.1894349, 344.3374126),
}


def fit_of(variant):
    products = blpmle.simulate(markets=15, firms=3, products=3, log_costs=True, seed=1)
    model = blpmle.Model(products, "1 + x + prices", "1 + x + w", "0 + x", log_costs=True)
    return model.fit_mle(starts=1, likelihood=variant, progress=False)


@pytest.mark.parametrize("variant", RELEASED)
def test_a_released_variant_gives_the_released_fit(variant):
    name, alpha, std_error, log_likelihood = RELEASED[variant]
    fit = fit_of(variant)
    assert fit.converged
    assert fit.estimator == name
    assert_allclose(fit.estimates["alpha"], alpha, rtol=1e-5)
    assert_allclose(fit.std_errors["alpha"], std_error, rtol=1e-4)
    assert_allclose(fit.log_likelihood, log_likelihood, atol=1e-6)
