"""Facts about the data and the standard errors, each computed a second way."""

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles

from blpmle import Model
from blpmle.core.likelihood import Likelihood
from replication.automobile.specification import instruments, products, regressors

COLLINEAR = 0.99  # Andrews, Gentzkow and Shapiro drop an instrument above this R²
STEP = 0.02  # in α


def built_instruments(side: str) -> np.ndarray:
    """A side's regressors and their sums over own and rival products; for supply, also mpd."""
    cars, own = products(), regressors(side)
    by_firm = own.groupby([cars["market_ids"], cars["firm_ids"]]).transform("sum")
    by_year = own.groupby(cars["market_ids"]).transform("sum")
    excluded = np.c_[by_firm - own, by_year - by_firm, cars[["mpd"] if side == "supply" else []]]
    kept = own.to_numpy()
    for column in excluded.T:
        left = column - kept @ np.linalg.lstsq(kept, column)[0]
        if left.var() > (1 - COLLINEAR) * column.var():
            kept = np.c_[kept, column]
    return kept


def data_facts() -> dict[str, float]:
    """Counts, and the largest angle between the built instruments' span and that of the file's."""
    cars = products()
    facts: dict[str, float] = {
        "observations": len(cars),
        "years": cars["market_ids"].nunique(),
        "models": cars["clustering_ids"].nunique(),
    }
    for side in ("demand", "supply"):
        ours, theirs = built_instruments(side), instruments(side)
        facts[f"{side}_instruments"] = ours.shape[1]
        facts[f"{side}_instruments_in_file"] = theirs.shape[1]
        facts[f"{side}_angle"] = subspace_angles(ours, theirs).max()
    return facts


def profile_std_error(variant: type[Likelihood], model: Model, estimates: pd.Series) -> float:
    """α's standard error from the curvature of its profile, which uses only the values of ℓ.

    It equals that from the full Hessian when β, γ and Σ are concentrated out by maximising.
    """
    fits = (
        model.fit_mle(estimates, 1, fixed={"alpha": alpha}, likelihood=variant, progress=False)
        for alpha in estimates["alpha"] + STEP * np.array([-1, 0, 1])
    )
    (bend,) = np.diff(np.array([fit.log_likelihood for fit in fits], float), 2)
    return float(STEP / np.sqrt(-bend))
