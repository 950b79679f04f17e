"""Each part of the law, alone and with the others, against SciPy and finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import peers
from blpmle.core.distributions.concentration import Concentration, NewtonSystem
from blpmle.core.distributions.process import Density, Process
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.tails import Tails
from synthetic import central_differences

SIGMA = np.array([[0.5, 0.2], [0.2, 0.3]])
LAWS = pytest.mark.parametrize(
    ("ar", "df"), [([], []), ([0.7, -0.3], []), ([], [4.5]), ([0.7, -0.3], [4.5])]
)


def law_on(rows, ar, df):
    rng = np.random.default_rng(0)
    cells = rng.permutation(2 * rows)[:rows]
    table = pd.DataFrame({"product_ids": cells // 12, "market_ids": cells % 12})
    parts = [Persistence(cells // 12, cells % 12)] if ar else []
    process = Process(rows, [*parts, Tails()] if df else parts)
    law = process.coordinates(np.array(ar + df), SIGMA)
    return table, process, law, process.draw(law, rng)


@LAWS
def test_the_density_is_scipys(ar, df):
    table, process, law, errors = law_on(60, ar, df)
    expected = peers.shock_density(table, errors, ar or [0.0, 0.0], df[0] if df else None, SIGMA)
    assert -Density(process, errors, law).value == pytest.approx(expected, abs=1e-9)


@LAWS
def test_its_derivatives_equal_finite_differences(ar, df):
    _, process, law, errors = law_on(30, ar, df)

    def at(values):
        return Density(process, values[: errors.size].reshape(-1, 2), values[errors.size :])

    def gradient(values):
        return np.r_[at(values).shock_gradient.ravel(), at(values).by_law]

    point = np.r_[errors.ravel(), law]
    assert_allclose(gradient(point), central_differences(lambda v: at(v).value, point), atol=1e-6)
    hessian, _ = NewtonSystem(
        at(point), None, np.eye(errors.size).reshape(-1, 2, errors.size)
    ).reduced
    assert_allclose(hessian, central_differences(gradient, point), rtol=1e-4, atol=1e-4)


@LAWS
def test_its_draws_give_back_its_parameters_and_normal_innovations(ar, df):
    _, process, law, errors = law_on(20_000, ar, df)
    bare = Concentration(process, np.zeros((*errors.shape, 0)), None, *process.bounds({}))
    found = bare.solve(errors, process.guess(errors)).density
    assert_allclose(found.law, law, atol=0.03)
    assert stats.kstest(found.standardised().ravel(), "norm").pvalue > 0.01
