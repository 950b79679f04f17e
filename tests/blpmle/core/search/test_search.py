import numpy as np
import pytest
from scipy import optimize

import blpmle
from blpmle.core.estimators.procedures import maximum_likelihood
from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.merging import QuadraticModel, duplicates
from blpmle.core.search.multistart import minimise, near_minimum
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.policies import Policies
from blpmle.core.search.status import Status
from replication.simulation.design import THETA, generate
from synthetic import central_differences, economy


class Formula(Likelihood):
    """A known function of θ in place of the likelihood, with no hint of its curvature."""

    def __init__(self, function):
        sample, theta, *_ = economy()
        super().__init__(Batch([sample]))
        self.function, self.template = function, super().__call__([0], theta[None])[0]

    def __call__(self, samples, theta, near=None, invert=True):
        # A complex step gives the gradient to rounding.
        slopes = [[self.function(t + 1e-30j * h).imag * 1e30 for h in np.eye(3)] for t in theta]
        rest = np.eye(3), self.template.shocks, self.template.implied
        return [
            Point(t, float(self.function(t).real), np.array(slope), *rest)
            for t, slope in zip(theta, slopes, strict=True)
        ]


def search(function, *starts, **options):
    return minimise(Formula(function).but(**options), [np.array(starts, float)])[0]


def test_a_saddle_at_sigma_zero_is_left():
    (best,) = search(lambda t: (t[0] - 1) ** 2 + (t[1] ** 2 - 4) ** 2 + t[2] ** 2, [1, 0, 0])
    assert best.converged
    np.testing.assert_allclose(best.point.theta, [1, 2, 0], atol=1e-5)
    assert best.boundary.tolist() == [False, False, True]
    assert best.point.theta[2] == 0


@pytest.mark.parametrize(("own", "end"), [(-0.1, 0.05**0.5), (0.1, 0.0)])
def test_two_sigmas_at_zero_are_judged_by_the_ways_that_they_can_go(own, end):
    """The cross term gives the second a rising slope just above zero, whatever its own term."""

    def function(t):
        return (t[0] - 1) ** 2 + t[1] ** 2 + 3 * t[1] * t[2] + own * t[2] ** 2 + t[2] ** 4

    (best,) = search(function, [1, 0, 0])
    assert best.converged
    np.testing.assert_allclose(best.point.theta, [1, 0, end], atol=1e-4)


def test_a_slope_holds_sigma_at_zero_despite_negative_curvature():
    def function(t):
        return (t[0] - 1) ** 2 + (t[1] - 1) ** 2 + np.log(0.5 + t[2])

    (best,) = search(function, [2, 2, 0.4])
    assert best.converged
    np.testing.assert_allclose(best.point.theta, [1, 1, 0], atol=1e-5)


def test_distinct_optima_are_ranked_and_traced_to_their_starts():
    def function(t):
        return 9 * ((t[0] - 1) * (t[0] - 4)) ** 2 - t[0] + (t[1] - 1) ** 2 + (t[2] - 1) ** 2

    optima = search(function, [0.9, 2, 2], [4.2, 1, 1], [1.2, 0.5, 0.5])
    assert [(o.converged, o.starts, round(o.point.theta[0])) for o in optima] == [
        (True, (1,), 4),
        (True, (0, 2), 1),
    ]
    assert all(o.curvature > 0 and o.gradient < 1e-4 for o in optima)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda t: (t[0] - 1) ** 2 + (t[1] - 1) ** 2 + 0 * t[2], Status.FLAT),
        (lambda t: t[0] + (t[1] - 1) ** 2 + (t[2] - 1) ** 2, Status.NO_ALPHA),
        (lambda t: np.inf + 0 * t[0], Status.INFEASIBLE),
    ],
)
def test_what_is_no_minimum_is_not_called_converged(function, reason):
    (end,) = search(function, [2, 2, 2])
    assert not end.converged
    assert end.status is reason


def test_an_objective_that_only_levels_off_is_not_called_converged():
    (end,) = search(lambda t: 1 / t[0] + (t[1] - 1) ** 2 + (t[2] - 1) ** 2, [2, 2, 2])
    assert not end.converged


def test_fixed_parameters_stay_where_they_start():
    def function(t):
        return (t[0] - t[1]) ** 2 + (t[1] - 1) ** 2 + (t[2] - 1) ** 2

    (best,) = search(
        function, [3, 5, 0], limits=Limits.of(economy()[0].form, np.array([True, False, True]))
    )
    assert best.converged
    np.testing.assert_allclose(best.point.theta, [3, 2, 0], atol=1e-5)


def test_maximum_likelihood_finds_scipys_optimum_from_an_infeasible_start():
    (replication,) = generate(0, "log_costs", [0])
    likelihood = Likelihood(Batch([replication.sample]))

    def at(theta):
        return likelihood([0], theta[None])[0]

    start = np.array([1e-9, 0.0, 0.0])
    assert not at(start).feasible
    (estimate,) = maximum_likelihood(likelihood, [start[None]])
    reference = optimize.root(lambda theta: at(theta).gradient, THETA)
    assert estimate.best.converged
    np.testing.assert_allclose(estimate.parameters[:3], reference.x, atol=1e-5)
    # At an optimum, the concentrated Hessian gives the same errors as the unconcentrated one.
    concentrated = central_differences(lambda theta: at(theta).gradient, reference.x)
    expected = np.sqrt(np.diag(np.linalg.inv(concentrated)))
    np.testing.assert_allclose(estimate.std_errors[:3], expected, rtol=1e-4)


def test_starts_in_one_basin_share_a_search_and_its_end_is_exact():
    (replication,) = generate(0, "low_covariance", [0])
    likelihood, counts = Likelihood(Batch([replication.sample])), []

    def run(starts):
        counts.append(0)

        def count(evaluations, _):
            counts[-1] += evaluations

        return minimise(likelihood.but(progress=count), [starts])[0]

    (together,) = run(replication.starts)
    assert together.starts == (0, 1, 2)
    for start in replication.starts:
        (alone,) = run(start[None])
        np.testing.assert_allclose(alone.point.theta, together.point.theta, atol=1e-5)
    assert counts[0] < 0.75 * sum(counts[1:])
    (fresh,) = likelihood([0], together.point.theta[None])
    np.testing.assert_allclose(
        together.point.implied.levels[..., 0], fresh.implied.levels[..., 0], atol=1e-11
    )
    np.testing.assert_allclose(together.point.gradient, fresh.gradient, atol=1e-5)
    assert together.point.value == pytest.approx(fresh.value, abs=1e-9)


@pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
@pytest.mark.parametrize("seed", [100, 139, 190])
def test_a_start_that_crawls_between_poles_is_given_up(seed):
    products = blpmle.simulate(markets=30, parameters={"sigma[prices]": 0.2}, seed=seed)
    model, rounds = blpmle.Model(products, "1 + x + prices", "1 + x + w", "0 + x + prices"), []

    class Counted(Likelihood):
        def assess(self, samples, *rest):
            rounds.append(len(samples))
            return super().assess(samples, *rest)

    ends = model.fit_mle(likelihood=Counted, progress=False).optima
    assert len(rounds) < 40
    assert ends["converged"].tolist() == [True, False]
    assert ends["message"][1] == Status.LEFT_BEHIND.words


def test_a_much_worse_optimum_is_still_reached():
    def function(t):
        return (t[0] - 1) ** 2 + 20 * ((t[1] - 1) * (t[1] - 4)) ** 2 - 30 * t[1] + (t[2] - 1) ** 2

    best, other = search(function, [1, 4, 1], [1, 0.9, 1])
    assert best.converged
    assert other.converged
    assert other.point.value - best.point.value > 80


def test_a_loose_search_ends_near_the_minimum():
    (replication,) = generate(0, "low_covariance", [0])
    likelihood, start = Likelihood(Batch([replication.sample])), replication.starts[0]
    best = minimise(likelihood, [start[None]])[0][0].point
    assert likelihood([0], start[None])[0].value > best.value + 1
    assert near_minimum(likelihood, start).value == pytest.approx(best.value, abs=0.01)


def test_a_search_is_merged_only_if_it_fits_a_better_ones_basin():
    hessian, here = np.diag([4.0, 1.0]), np.array([0.5, 1.0])
    leader = QuadraticModel(np.zeros(2), 0.0, np.zeros(2), hessian, np.zeros(2))
    inside = QuadraticModel(here, here @ hessian @ here / 2, hessian @ here, np.eye(2), None)
    beyond_a_ridge = inside._replace(gradient=-inside.gradient)
    in_its_own_hollow = inside._replace(value=0.1)
    policies = Policies()
    assert duplicates(inside, leader, policies)
    assert not duplicates(beyond_a_ridge, leader, policies)
    assert not duplicates(in_its_own_hollow, leader, policies)
    assert not duplicates(inside, leader._replace(step=None), policies)


def test_only_the_end_of_a_search_and_its_probes_are_exact():
    (replication,), exact = generate(0, "low_covariance", [0]), []

    class Counted(Likelihood):
        def assess(self, samples, *rest):
            exact.extend([not rest[-1].approximate] * len(samples))
            return super().assess(samples, *rest)

    (best,) = minimise(Counted(Batch([replication.sample])), [replication.starts[:1]])[0]
    assert best.converged
    assert sum(exact) <= 7 < len(exact)  # the end, three probes, and steps from those alone
