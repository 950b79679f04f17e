"""Facts about the data and the standard errors, each computed a second way."""

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles

from blpmle import Model
from blpmle.core.likelihood import Likelihood
from replication.automobile.specification import instruments, products, regressors

# Andrews, Gentzkow and Shapiro (2017) drop an instrument whose R² on earlier ones is above this.
COLLINEAR_R_SQUARED = 0.99

# The step in α of the second difference that measures the profile's curvature.
ALPHA_STEP = 0.02


def built_instruments(side: str) -> np.ndarray:
    """Build one side's instruments as the paper describes them.

    They are the side's regressors, and the sums of those over the firm's other products and over
    rivals. Supply also gets miles per dollar. Each is dropped if it is nearly collinear.

    Args:
        side: "demand" or "supply".

    Returns:
        The instruments, with a row for each car and year.
    """
    cars = products()
    own = regressors(side)
    by_firm = own.groupby([cars["market_ids"], cars["firm_ids"]]).transform("sum")
    by_year = own.groupby(cars["market_ids"]).transform("sum")
    candidates = [by_firm - own, by_year - by_firm]
    if side == "supply":
        candidates.append(cars[["mpd"]])

    kept = own.to_numpy()
    for column in np.hstack(candidates).T:
        residual = column - kept @ np.linalg.lstsq(kept, column)[0]
        if residual.var() > (1 - COLLINEAR_R_SQUARED) * column.var():
            kept = np.c_[kept, column]
    return kept


def data_facts() -> dict[str, float]:
    """Count the data, and give the largest angle between the built instruments and the file's."""
    cars = products()
    facts: dict[str, float] = {
        "observations": len(cars),
        "years": cars["market_ids"].nunique(),
        "models": cars["clustering_ids"].nunique(),
    }
    for side in ("demand", "supply"):
        built = built_instruments(side)
        in_file = instruments(side)
        facts[f"{side}_instruments"] = built.shape[1]
        facts[f"{side}_instruments_in_file"] = in_file.shape[1]
        facts[f"{side}_angle"] = subspace_angles(built, in_file).max()
    return facts


def profile_std_error(variant: type[Likelihood], model: Model, estimates: pd.Series) -> float:
    """Give α's standard error from the curvature of its profile, using only values of ℓ.

    With a step h it is h / √(2 ℓ(α) − ℓ(α − h) − ℓ(α + h)). That equals the error from the full
    Hessian when β, γ and Σ are concentrated out by maximising.

    Args:
        variant: the likelihood.
        model: the model that was fitted.
        estimates: the likelihood's maximum.
    """
    values = []
    for alpha in estimates["alpha"] + ALPHA_STEP * np.array([-1, 0, 1]):
        fit = model.fit_mle(
            estimates, starts=1, fixed={"alpha": alpha}, likelihood=variant, progress=False
        )
        values.append(fit.log_likelihood)
    (second_difference,) = np.diff(np.array(values, float), 2)
    return float(ALPHA_STEP / np.sqrt(-second_difference))
