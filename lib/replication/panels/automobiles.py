"""The automobile data under the corrected likelihood, with other distributions of the shocks."""

from typing import Any, NamedTuple

import pandas as pd

from blpmle import Fit, Model
from replication.automobile import rows
from replication.automobile.assumptions import DRAWS
from replication.automobile.specification import COST, DEMAND, population, products, sampler
from replication.checking import fewer_checks

# The fixed effects, which enter both equations.
EFFECTS = "firm_ids + market_ids"


class Step(NamedTuple):
    """One specification of the likelihood."""

    title: str
    effects: bool  # whether the model absorbs `EFFECTS`
    options: dict[str, Any]  # of `fit_mle`


STEPS = {
    "paper": Step("Independent and normal", False, {}),
    "persistent": Step("Persistent", False, {"persistence": True}),
    "all": Step(
        "With effects and heavy tails too", True, {"shocks": "student", "persistence": True}
    ),
}


def model(effects: bool, markup_scale: float) -> Model:
    """The automobile model on our sampler's draws, in which each car is a series over the years.

    Args:
        effects: Whether to absorb firm and year effects. The year effects replace the cost trend.
        markup_scale: 1 for Bertrand pricing, or 0 for none.
    """
    cars = products()
    # Two cars that share a model name in one year make two series, in the order of the file.
    cars["twin"] = cars.groupby(["clustering_ids", "market_ids"]).cumcount()
    return Model(
        cars,
        DEMAND,
        COST.removesuffix(" + trend") if effects else COST,
        DEMAND,
        population(),
        integration=sampler(DRAWS),
        log_costs=True,
        income="income",
        absorb=EFFECTS if effects else None,
        series=["clustering_ids", "twin"],
        markup_scale=markup_scale,
    )


@fewer_checks()
def fits(markup_scale: float) -> dict[str, Fit]:
    """Fit every step from the library's central start, with this scale on the markups.

    Raises:
        SolverError: If a fit does not converge.
    """
    models = {effects: model(effects, markup_scale) for effects in (False, True)}
    return {
        name: rows.converged(models[step.effects].fit_mle(starts=1, progress=False, **step.options))
        for name, step in STEPS.items()
    }


def summary(fit: Fit) -> pd.Series:
    """A fit's row of panel_automobiles.csv."""
    return pd.Series(
        {
            "alpha": fit.estimates["alpha"],
            "std_error": fit.std_errors["alpha"],
            "log_likelihood": fit.log_likelihood,
            **fit.estimates.reindex(["ar[xi]", "ar[u]", "df"]),
            "mean_own_elasticity": fit.own_elasticities().mean(),
            "median_markup": fit.markups(relative=True).median(),
        }
    )
