"""The estimators of the main table, for the notebooks that build on them.

analysis/automobile_estimates.py writes the same calls out in full.
"""

from typing import Literal

import pandas as pd

from blpmle import Fit, Model
from replication.automobile.rows import converged
from replication.automobile.specification import NONLINEAR, printed
from replication.checking import fewer_checks


def gmm_ags(model: Model) -> Fit:
    """Fit GMM as Andrews, Gentzkow and Shapiro (2017) do, from BLP's estimates."""
    start = printed("blp_1995")
    return model.fit_gmm(start, 1, initial_update=True, centre_clusters=True, progress=False)


def gmm_cg(model: Model, steps: Literal[1, 2] = 2) -> Fit:
    """Fit GMM as Conlon and Gortmaker (2020) do, with every step's weights clustered by car model.

    Args:
        model: the model, on some set of draws. The search starts at BLP's estimates.
        steps: how many steps of GMM to take.

    Raises:
        SolverError: if the search does not converge.
    """
    fit = model.fit_gmm(
        printed("blp_1995"), starts=1, steps=steps, initial_update=True, progress=False
    )
    return converged(fit)


@fewer_checks()
def at(model: Model, values: pd.Series) -> Fit:
    """Give the fit at the α and σ in `values`. It is GMM's, which allows a negative cost."""
    return converged(model.fit_gmm(fixed=values[NONLINEAR], steps=1, progress=False))
