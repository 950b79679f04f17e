"""The shortcuts for equations that share their effects, against the general computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.core.distributions.concentration import Concentration
from blpmle.core.distributions.joint_effects import JointEffects, KroneckerEquations
from blpmle.core.distributions.process import Process
from blpmle.core.distributions.restricted import Restriction

COORDINATES = np.array([-0.3, -1.1, 0.6])

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


@pytest.fixture(scope="module", params=["firm_ids", "product_ids + market_ids"])
def sample(request):
    table = blpmle.simulate(12, 3, effects=request.param)
    return blpmle.Model(table, "x + prices", "x + w", absorb=request.param)._specification.sample


def problem(sample, shortcut):
    rows = len(sample.market)
    process = Process(rows, [])
    effects = JointEffects(sample.effects, process)
    if not shortcut:
        effects.separable = None
    return Concentration(process, np.zeros((rows, 2, 0)), effects, *process.bounds({}))


def test_one_factorisation_serves_any_constant_weight(sample):
    short, general = (problem(sample, shortcut).effects for shortcut in (True, False))
    weight = np.array([[[2.0, -0.7], [-0.7, 1.2]]])
    assert isinstance(short.equations(weight), KroneckerEquations)
    right = short.sums(np.random.default_rng(0).normal(size=(len(sample.market), 2, 3)))
    expected = general.expand(general.equations(weight).solve(right))
    assert_allclose(short.expand(short.equations(weight).solve(right)), expected, atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        short.equations(np.array([[[1.0, 2.0], [2.0, 1.0]]]))


def restriction(sample, shortcut):
    concentration = problem(sample, shortcut)
    return Restriction(sample, concentration.effects, concentration)


def test_the_restricted_likelihood_needs_to_fit_its_signs_only_once(sample):
    short, general = (restriction(sample, shortcut) for shortcut in (True, False))
    assert_allclose(
        short.covariance_blocks(COORDINATES), general.covariance_blocks(COORDINATES), atol=1e-10
    )
    found, expected = (each.quadratic_at(COORDINATES) for each in (short, general))
    assert_allclose(found.slope, expected.slope, atol=1e-9)
    assert_allclose(found.hessian, expected.hessian, atol=1e-6)

    def fitting_matrix(each):
        left, right = each.projector(COORDINATES)
        return np.einsum("nac,mbc->namb", right, left)

    assert_allclose(fitting_matrix(short), fitting_matrix(general), atol=1e-10)


@pytest.mark.parametrize("bias_correction", [False, True])
def test_a_fit_is_the_same_without_the_shortcuts(bias_correction):
    table = blpmle.simulate(20, 3, effects="product_ids + market_ids")

    def fit(cost_effects):
        absorb = {"demand": "product_ids + market_ids", "cost": cost_effects}
        model = blpmle.Model(table, "x + prices", "x + w", "0 + x", absorb=absorb)
        return model.fit_mle(starts=1, bias_correction=bias_correction)

    short = fit("product_ids + market_ids")
    general = fit("market_ids + product_ids")  # the factors are compared in their order
    assert_allclose(short.estimates, general.estimates, rtol=1e-6)
    assert_allclose(short.std_errors, general.std_errors, rtol=1e-5)
