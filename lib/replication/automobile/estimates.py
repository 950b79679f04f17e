"""The estimators of the main table, for the notebooks that build on them.

analysis/automobile_estimates.py writes the same calls out in full.
"""

from typing import Literal

import pandas as pd

from blpmle import Fit, Model
from replication.automobile.rows import converged
from replication.automobile.specification import NONLINEAR, printed
from replication.checking import fewer_checks


def gmm_cg(model: Model, steps: Literal[1, 2] = 2) -> Fit:
    """GMM from BLP's estimates, with every step's weights clustered by car model."""
    start = printed("blp_1995")
    return converged(model.fit_gmm(start, 1, steps=steps, initial_update=True, progress=False))


@fewer_checks()
def at(model: Model, values: pd.Series) -> Fit:
    """The fit at given α and σ. GMM's is defined even where a cost is negative."""
    return converged(model.fit_gmm(fixed=values[NONLINEAR], steps=1, progress=False))
