"""Profiles in α: an objective's best value over every other parameter, with α held fixed."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments
from blpmle.core.layout.sample import Array
from blpmle.core.search.multistart import Optimum, minimise
from replication.automobile.fits import describe

GRID = (20.0, 25.0, 30.0, 35.0, 40.0, 45.0, 50.0, 55.0, 60.0)


def profile(
    estimator: str,
    objective: Likelihood | Moments,
    names: Sequence[str],
    anchor: Array,
    grid: Sequence[float] = GRID,
) -> pd.DataFrame:
    """A row for each α of the grid and for that of the optimum `anchor`, walking out from there.

    With several maxima in σ, this is a lower bound on a likelihood's profile. A likelihood's rows
    also hold its parts.
    """
    rows = []
    for end in sorted(_path(objective, anchor, grid), key=lambda end: end.point.theta[0]):
        row = {"estimator": estimator, **dict(zip(names, end.point.theta, strict=True))}
        row |= describe(objective, end, ["neighbour"])
        if isinstance(objective, Likelihood) and end.point.feasible:
            row |= asdict(objective.parts(0, end.point))
        rows.append(row)
    return pd.DataFrame(rows).drop(columns="start")


def _path(
    objective: Likelihood | Moments, anchor: Array, grid: Sequence[float]
) -> Iterator[Optimum]:
    """Walks away from an optimum in both directions, starting each search at the last one's σ."""
    fixed = np.arange(len(anchor)) == 0
    upwards = [anchor[0], *(alpha for alpha in sorted(grid) if alpha > anchor[0])]
    downwards = [alpha for alpha in sorted(grid, reverse=True) if alpha < anchor[0]]
    for alphas in (upwards, downwards):
        theta = anchor
        for alpha in alphas:
            ((end, *_),) = minimise(objective, [[np.where(fixed, alpha, theta)]], fixed)
            theta = end.point.theta if end.converged else theta
            yield end
