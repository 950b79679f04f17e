"""The policies that stop a search which would only find the minimum of a better search again.

Most starts lead to the same minimum. So in each round, the driver compares the quadratic models of
the searches of one sample, and merges a search into a better one by either of two tests:

- `merge_same_minimum`: the two models have nearly the same minimum.
- `merge_inside_basin`: the better search has nearly converged, and its model predicts the value and
  the slope that the other search has where it stands.

A distance is the largest difference in any coordinate. A height is a difference in the objective,
where 1/2 is one standard error of the likelihood.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.search.policies import Policies

# Two predicted minima are the same if they are within this distance, and each model puts the
# other's minimum less than this height above its own.
SAME_MINIMUM_DISTANCE = 0.1
SAME_MINIMUM_HEIGHT = 0.5

# A search's model describes its basin only once the model promises no more than this gain.
BASIN_MAX_GAIN = 1.0
# The basin reaches this distance from the predicted minimum, and this height above it.
BASIN_DISTANCE = 1.5
BASIN_HEIGHT = 10.0
# The other search's height and slope must be within this factor of what the model predicts.
BASIN_FIT_FACTOR = 3.0


class QuadraticModel(NamedTuple):
    """Where a search stands, and its model of the objective there, in the search's coordinates."""

    coordinates: Array  # (K,)
    value: float
    gradient: Array  # (K,)
    hessian: Array  # (K, K)
    step: Array | None  # (K,) to the model's minimum, or None if that is beyond the trust region


def duplicates(follower: QuadraticModel, leader: QuadraticModel, policies: Policies) -> bool:
    """Whether one search would only find the minimum that a better search is approaching.

    Args:
        follower: The model of the search with the higher value.
        leader: The model of the search with the lower value.
        policies: Which of the two tests to apply.
    """
    if leader.step is None:
        return False
    from_minimum = follower.coordinates - leader.coordinates - leader.step

    if policies.merge_same_minimum and follower.step is not None:
        between_minima = from_minimum + follower.step
        if np.abs(between_minima).max() < SAME_MINIMUM_DISTANCE:
            height = max(_height(leader, between_minima), _height(follower, between_minima))
            return height < SAME_MINIMUM_HEIGHT

    if not policies.merge_inside_basin:
        return False
    leader_gain = -leader.gradient @ leader.step / 2
    predicted_height = _height(leader, from_minimum)
    too_far = predicted_height > BASIN_HEIGHT or np.abs(from_minimum).max() > BASIN_DISTANCE
    if leader_gain > BASIN_MAX_GAIN or too_far:
        return False
    # On a quadratic, both of these equal the height above the minimum.
    height_from_value = follower.value - leader.value + leader_gain
    height_from_slope = follower.gradient @ from_minimum / 2
    low = predicted_height / BASIN_FIT_FACTOR
    high = predicted_height * BASIN_FIT_FACTOR
    return bool(low < height_from_value < high and low < height_from_slope < high)


def find_merges(
    models: dict[int, QuadraticModel], running: Container[int], policies: Policies
) -> list[tuple[int, int]]:
    """Decide which searches of one sample to merge.

    Args:
        models: The latest model of each search, by its number. A search that has ended keeps its
            last model, and can still absorb others.
        running: The numbers of the searches that have not ended.
        policies: Which tests to apply.

    Returns:
        A pair for each search that should stop: its number, and that of the search that it joins.
    """
    leaders: list[int] = []
    merges = []
    for number in sorted(models, key=lambda number: models[number].value):
        candidates = leaders if number in running else []
        for leader in candidates:
            if duplicates(models[number], models[leader], policies):
                merges.append((number, leader))
                break
        else:
            leaders.append(number)
    return merges


def _height(model: QuadraticModel, displacement: Array) -> float:
    """How far the model rises over a displacement from its minimum."""
    return float(displacement @ model.hessian @ displacement / 2)
