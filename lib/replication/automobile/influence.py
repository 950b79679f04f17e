"""Does the correct MLE rest on a few cars? Refits without those most likely to move it."""

import pandas as pd

from blpmle import Fit
from replication.automobile.specification import model, products, symmetric_draws

FEW, MANY = 3, 10


def suspects(fit: Fit) -> dict[str, pd.Index]:
    """Sets of rows to leave out, by what they are."""
    moves = fit.influence()["alpha"]
    return {
        "The most influential": moves.abs().nlargest(1).index,
        f"The {FEW} most influential": moves.abs().nlargest(FEW).index,
        f"The {MANY} that most raise α": moves.nsmallest(MANY).index,
        f"The {MANY} that most lower α": moves.nlargest(MANY).index,
        f"The {MANY} cheapest": products()["prices"].nsmallest(MANY).index,
    }


def refits(fit: Fit) -> pd.DataFrame:
    """A row for the fit, and for each set left out. Those cars' buyers join the outside good."""
    influence, cars, draws = fit.influence(), products(), symmetric_draws()
    alpha, std_error = fit.estimates["alpha"], fit.std_errors["alpha"]
    rows = []
    for name, left_out in {"Nothing": cars.index[:0], **suspects(fit)}.items():
        refit = fit
        if len(left_out):
            refit = model(draws, cars.drop(left_out)).fit_mle(fit.estimates, 1, progress=False)
        rows.append(
            {
                "left_out": name,
                "rows": len(left_out),
                "predicted_alpha": alpha + std_error * influence.loc[left_out, "alpha"].sum(),
                "alpha": refit.estimates["alpha"],
                "std_error": refit.std_errors["alpha"],
                "mean_own_elasticity": refit.own_elasticities().mean(),
                "converged": refit.converged,
                "flagged": int(refit.influence()["flagged"].sum()),
            }
        )
    return pd.DataFrame(rows)
