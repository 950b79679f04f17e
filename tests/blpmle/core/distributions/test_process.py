"""Each component of the distribution, alone and with others, against SciPy and differences."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import peers
from blpmle.core.distributions.component import Component
from blpmle.core.distributions.concentration import Concentration, NewtonSystem
from blpmle.core.distributions.density import Density
from blpmle.core.distributions.process import Process
from blpmle.shocks.persistence import Persistence
from blpmle.shocks.tails import StudentTails
from blpmle.shocks.variance import Heteroskedasticity
from synthetic import central_differences

SIGMA = np.array([[0.5, 0.2], [0.2, 0.3]])
SLOPE_NAMES = ["log_sd[xi, a]", "log_sd[xi, b]", "log_sd[u, c]"]
DISTRIBUTIONS = pytest.mark.parametrize(
    ("ar", "df", "slopes"), list(product([[], [0.7, -0.3]], [[], [4.5]], [[], [0.4, -0.2, 0.3]]))
)


class Example(NamedTuple):
    """A panel with gaps, a distribution on its rows, and a draw from that distribution."""

    table: pd.DataFrame
    process: Process
    coordinates: np.ndarray
    shocks: np.ndarray
    sds: np.ndarray


def example(rows, ar, df, slopes, singletons=False):
    rng = np.random.default_rng(0)
    cells = rng.permutation(2 * rows)[:rows]
    table = pd.DataFrame({"product_ids": cells // 12, "market_ids": cells % 12})
    components = []
    sds = np.ones((rows, 2))
    if singletons:
        component = Component()
        component.fitted_exactly = rng.uniform(size=(rows, 2)) < 0.3
        components.append(component)
    if ar:
        components.append(Persistence(cells // 12, cells % 12))
    if df:
        components.append(StudentTails())
    if slopes:
        columns = pd.DataFrame(rng.uniform(0, 3, (rows, 3)), columns=SLOPE_NAMES)
        components.append(Heteroskedasticity(columns))
        terms = (columns - columns.mean()).to_numpy() * slopes
        sds = np.exp(np.column_stack([terms[:, 0] + terms[:, 1], terms[:, 2]]))
    process = Process(rows, components)
    coordinates = process.coordinates(np.array(ar + df + slopes), SIGMA)
    return Example(table, process, coordinates, process.draw(coordinates, rng), sds)


@DISTRIBUTIONS
def test_the_density_is_scipys(ar, df, slopes):
    table, process, coordinates, shocks, sds = example(60, ar, df, slopes)
    expected = peers.shock_density(
        table, shocks / sds, ar or [0.0, 0.0], df[0] if df else None, SIGMA
    )
    expected -= np.log(sds).sum()
    assert -Density(process, shocks, coordinates).value == pytest.approx(expected, abs=1e-9)


@DISTRIBUTIONS
@pytest.mark.parametrize("singletons", [False, True])
def test_its_derivatives_equal_finite_differences(ar, df, slopes, singletons):
    _, process, coordinates, shocks, _ = example(30, ar, df, slopes, singletons)

    def at(values):
        return Density(process, values[: shocks.size].reshape(-1, 2), values[shocks.size :])

    def gradient(values):
        density = at(values)
        return np.r_[density.shock_gradient.ravel(), density.coordinate_gradient]

    point = np.r_[shocks.ravel(), coordinates]
    assert_allclose(gradient(point), central_differences(lambda v: at(v).value, point), atol=1e-6)

    density = at(point)
    every_shock = np.eye(shocks.size).reshape(-1, 2, shocks.size)
    hessian = NewtonSystem(density, None, every_shock).reduced.hessian
    assert_allclose(hessian, central_differences(gradient, point), rtol=1e-4, atol=1e-4)

    scores = central_differences(lambda x: Density(process, shocks, x).by_row, coordinates)
    assert_allclose(density.coordinate_scores(density.moments), scores, atol=1e-6)


@DISTRIBUTIONS
def test_its_draws_give_back_its_parameters_and_normal_innovations(ar, df, slopes):
    _, process, coordinates, shocks, _ = example(20_000, ar, df, slopes)
    no_regressors = np.zeros((*shocks.shape, 0))
    problem = Concentration(process, no_regressors, None, *process.bounds({}))
    found = problem.solve(shocks, process.guess(shocks)).density
    assert_allclose(found.coordinates, coordinates, atol=0.03)
    assert stats.kstest(found.standardised().ravel(), "norm").pvalue > 0.01


@pytest.mark.parametrize("df", [3.0, 200.0])
def test_a_row_with_one_shock_fitted_exactly_has_the_marginal_density_of_the_other(df):
    singletons = Component()
    singletons.fitted_exactly = np.array([[True, False], [False, True], [True, True]])
    process = Process(3, [singletons, StudentTails()])
    coordinates = process.coordinates(np.array([df]), SIGMA)
    shocks = np.array([[0.2 / 0.3 * 0.9, 0.9], [-1.1, -1.1 * 0.2 / 0.5], [0, 0]])
    marginal = stats.t.logpdf([0.9, -1.1], df, scale=np.sqrt([0.3, 0.5]))

    def at(values):
        return Density(process, shocks, values)

    density = at(coordinates)
    assert_allclose(-density.by_row, [*marginal, 0], atol=1e-11)
    gradient = central_differences(lambda x: at(x).value, coordinates)
    assert_allclose(density.coordinate_gradient, gradient, atol=1e-7)
    hessian = central_differences(lambda x: at(x).coordinate_gradient, coordinates)
    assert_allclose(density.coordinate_hessians()[1], hessian, atol=1e-4)
