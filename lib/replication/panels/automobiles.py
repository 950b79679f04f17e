"""The automobile data under our likelihood, one feature at a time."""

from typing import Any

import pandas as pd

from blpmle import Fit, Model
from blpmle.integration import sobol
from replication.automobile.specification import COST, DEMAND, fresh_draws, products
from replication.seeds import SEEDS

EFFECTS = "firm_ids + market_ids"
POINTS, SCRAMBLES = 2048, 3

# Each is whether there are effects, and the options of `fit_mle`.
STEPS: dict[str, tuple[bool, dict[str, Any]]] = {
    "paper": (False, {}),
    "student": (False, {"shocks": "student"}),
    "persistent": (False, {"persistence": True}),
    "effects_plain": (True, {"bias_correction": False}),
    "effects": (True, {}),
    "all_plain": (True, {"shocks": "student", "persistence": True, "bias_correction": False}),
    "all": (True, {"shocks": "student", "persistence": True}),
}


def model(draws: pd.DataFrame, effects: bool) -> Model:
    """A model name that two cars share in a year makes two series, in the order of the file."""
    cars = products()
    cars["twin"] = cars.groupby(["clustering_ids", "market_ids"]).cumcount()
    return Model(
        cars,
        DEMAND,
        COST.removesuffix(" + trend") if effects else COST,
        DEMAND,
        draws,
        log_costs=True,
        income="income",
        absorb=EFFECTS if effects else None,
        series=["clustering_ids", "twin"],
    )


def fit(step: str, draws: pd.DataFrame, start: pd.Series | None = None) -> Fit:
    """From the default three starts, or else from the given one alone."""
    effects, options = STEPS[step]
    return model(draws, effects).fit_mle(
        start, 3 if start is None else 1, progress=False, **options
    )


def better_draws(scramble: int) -> pd.DataFrame:
    """Those of the replication's own check of simulation error."""
    return fresh_draws(sobol, POINTS, SEEDS["automobile_sobol"] * 100 + scramble)


def row(step: str, draws: str, fitted: Fit) -> dict[str, Any]:
    estimates = fitted.estimates
    return {
        "step": step,
        "draws": draws,
        "converged": fitted.converged,
        "alpha": estimates["alpha"],
        "std_error": fitted.std_errors["alpha"],
        "uncorrected_alpha": fitted.optima.loc[0, "alpha"],
        "optima": int(fitted.optima["converged"].sum()),
        "log_likelihood": fitted.log_likelihood,
        **{name: estimates.get(name) for name in ("ar[xi]", "ar[u]", "df")},
        "mean_own_elasticity": fitted.own_elasticities().mean(),
        "median_markup": fitted.markups(relative=True).median(),
        "no_equilibrium": len(fitted.diagnose(more_draws=False).no_equilibrium),
    }
