"""The policy `merge_inside_basin`: stop a search that would only repeat a better search's minimum.

Most starts lead to the same minimum. So in each round, the driver compares the searches of one
sample. A search is merged into a better one if the better search has nearly converged, and its
quadratic model predicts the value and the slope that the other search has where it stands.

A distance is the largest difference in any coordinate. A height is a difference in the objective,
where 1/2 is one standard error of the likelihood.
"""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array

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


def duplicates(follower: QuadraticModel, leader: QuadraticModel) -> bool:
    """Whether one search would only find the minimum that a better search is approaching.

    Args:
        follower: The model of the search with the higher value.
        leader: The model of the search with the lower value.
    """
    if leader.step is None:
        return False
    from_minimum = follower.coordinates - leader.coordinates - leader.step
    leader_gain = -leader.gradient @ leader.step / 2
    predicted_height = from_minimum @ leader.hessian @ from_minimum / 2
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
    models: dict[int, QuadraticModel], running: Container[int]
) -> list[tuple[int, int]]:
    """Decide which searches of one sample to merge.

    Args:
        models: The latest model of each search, by its number. A search that has ended keeps its
            last model, and can still absorb others.
        running: The numbers of the searches that have not ended.

    Returns:
        A pair for each search that should stop: its number, and that of the search that it joins.
    """
    leaders: list[int] = []
    merges = []
    for number in sorted(models, key=lambda number: models[number].value):
        candidates = leaders if number in running else []
        for leader in candidates:
            if duplicates(models[number], models[leader]):
                merges.append((number, leader))
                break
        else:
            leaders.append(number)
    return merges
