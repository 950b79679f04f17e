"""Does the correct MLE rest on a few cars? Refits without those most likely to move it."""

import pandas as pd

from blpmle import Fit
from replication.automobile.rows import converged
from replication.automobile.specification import model, products, symmetric_draws

# The size of the smaller set of influential cars that is left out.
FEW = 3

# The size of each of the larger sets.
MANY = 10


def suspects(fit: Fit) -> dict[str, pd.Index]:
    """Give the sets of rows to leave out, each under its label in the table."""
    moves = fit.influence()["alpha"]
    return {
        "The most influential": moves.abs().nlargest(1).index,
        f"The {FEW} most influential": moves.abs().nlargest(FEW).index,
        f"The {MANY} that most raise α": moves.nsmallest(MANY).index,
        f"The {MANY} that most lower α": moves.nlargest(MANY).index,
        f"The {MANY} cheapest": products()["prices"].nsmallest(MANY).index,
    }


def refits(fit: Fit) -> pd.DataFrame:
    """Fit again without each set of `suspects`, whose buyers join the outside good.

    Args:
        fit: the correct likelihood's, on the symmetric draws.

    Returns:
        A row for the fit itself and for each set, with the predicted and the refitted α.
    """
    cars = products()
    draws = symmetric_draws()
    moves = fit.influence()["alpha"]
    rows = []
    for name, left_out in {"Nothing": cars.index[:0], **suspects(fit)}.items():
        refit = fit
        if len(left_out):
            without = model(draws, cars.drop(left_out))
            refit = converged(without.fit_mle(fit.estimates, starts=1, progress=False))
        predicted_change = fit.std_errors["alpha"] * moves.loc[left_out].sum()
        rows.append(
            {
                "left_out": name,
                "rows": len(left_out),
                "predicted_alpha": fit.estimates["alpha"] + predicted_change,
                "alpha": refit.estimates["alpha"],
                "std_error": refit.std_errors["alpha"],
                "mean_own_elasticity": refit.own_elasticities().mean(),
                "flagged": int(refit.influence()["flagged"].sum()),
            }
        )
    return pd.DataFrame(rows)
