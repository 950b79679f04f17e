"""The pieces of the trust region, each by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blpmle.core.search.space import Iterate
from blpmle.core.search.status import Status
from blpmle.core.search.stragglers import CRAWLING_STEPS, STUCK_STEPS, BestEnd, StragglerWatch
from blpmle.core.search.trust_region import (
    MAX_RADIUS,
    Step,
    minimise_within_ball,
    next_radius,
    propose_step,
)


def iterate(gradient, lower=-np.inf, upper=np.inf):
    zeros = np.zeros(len(gradient))
    movable = np.ones(len(gradient), bool)
    return Iterate(None, zeros, gradient, np.diag(zeros), movable, zeros + lower, zeros + upper)


def step_to_the_edge(length):
    return Step(np.array([length]), length, predicted_gain=1.0, interior=False)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), radius=st.floats(0.01, 10), flat=st.booleans())
def test_the_trust_region_step_beats_random_ones(seed, radius, flat):
    rng = np.random.default_rng(seed)
    hessian, gradient = rng.standard_normal((4, 4)), rng.standard_normal(4) * (not flat)
    hessian += hessian.T
    step = minimise_within_ball(gradient, hessian, radius)
    others = rng.standard_normal((200, 4))
    others *= 0.85 * radius / np.linalg.norm(others, axis=1, keepdims=True)
    assert np.linalg.norm(step) <= 1.051 * radius
    best = np.min(others @ gradient + np.sum(others @ hessian * others, 1) / 2)
    assert gradient @ step + step @ hessian @ step / 2 <= best + 1e-12


def test_a_wide_region_gives_newtons_step():
    gradient, hessian = np.array([1.0, -2.0]), np.array([[2.0, 1.0], [1.0, 3.0]])
    step = propose_step(iterate(gradient), hessian, radius=10)
    np.testing.assert_allclose(step.change, -np.linalg.solve(hessian, gradient))
    assert step.predicted_gain == pytest.approx(-gradient @ step.change / 2)
    assert step.interior


@pytest.mark.parametrize("seed", range(20))
def test_a_step_keeps_to_its_bounds_and_predicts_no_loss(seed):
    rng = np.random.default_rng(seed)
    hessian = rng.standard_normal((4, 4))
    lower, upper = -rng.uniform(0, 0.5, 4), rng.uniform(0, 0.5, 4)
    step = propose_step(iterate(rng.standard_normal(4), lower, upper), hessian + hessian.T, 1.0)
    assert ((lower <= step.change) & (step.change <= upper)).all()
    assert step.predicted_gain >= 0


@pytest.mark.parametrize(
    ("gain", "radius"), [(-np.inf, 1.0), (-0.1, 1.0), (0.1, 2.0), (0.5, 3.0), (0.9, 6.0)]
)
def test_the_radius_follows_the_share_of_the_predicted_gain(gain, radius):
    assert next_radius(3.0, step_to_the_edge(3.0), gain) == radius


def test_the_radius_has_a_limit():
    assert next_radius(MAX_RADIUS, step_to_the_edge(MAX_RADIUS), gain=1.0) == MAX_RADIUS


@pytest.mark.parametrize(
    ("best", "radius", "steps", "status"),
    [
        (np.inf, 1e-3, 100, None),  # no other search has ended
        (-100, 1.0, 100, None),  # far behind, but with long steps
        (-5, 0.1, 100, None),  # crawling, but close to the best
        (-100, 0.1, CRAWLING_STEPS - 1, None),
        (-100, 0.1, CRAWLING_STEPS, Status.LEFT_BEHIND),
        (-5, 1e-3, STUCK_STEPS, Status.UNSETTLED),
    ],
)
def test_a_search_is_given_up_only_if_it_is_far_behind_or_stuck(best, radius, steps, status):
    watch = StragglerWatch(BestEnd(best))
    verdicts = [watch.check(0.0, step_to_the_edge(radius), radius) for _ in range(steps)]
    assert verdicts == [None] * (steps - 1) + [status]
