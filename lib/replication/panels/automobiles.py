"""The automobile data under our likelihood, with one assumption relaxed at a time.

Every fit is made on one of two sets of draws. "symmetric" are the paper's 400. "converged" are
those of our importance sampler.
"""

from functools import cache
from typing import Any, NamedTuple

from blpmle import Fit, Model
from replication.automobile.specification import (
    COST,
    DEMAND,
    population,
    products,
    sampler,
    symmetric_draws,
)
from replication.panels.departures import DISAGREEMENTS, UNTESTED

# The fixed effects, which enter both equations.
EFFECTS = "firm_ids + market_ids"
# The characteristics on which the variance of the shocks may depend.
VARIANCE_TERMS = "hpwt + air + mpd + space"
# The number of households a year that the sampler draws.
DRAWS = 512
# With effects, persistence and heavy tails together, some σ leave zero, and need more draws.
MORE_DRAWS = 1_024


class Step(NamedTuple):
    """One specification of the likelihood."""

    effects: bool  # whether the model absorbs `EFFECTS`
    options: dict[str, Any]  # of `fit_mle`


# A step whose name ends in "_plain" is the step before its bias correction.
STEPS = {
    "paper": Step(False, {}),
    "student": Step(False, {"shocks": "student"}),
    "persistent": Step(False, {"persistence": True}),
    "spread": Step(False, {"variance": VARIANCE_TERMS}),
    "effects_plain": Step(True, {"bias_correction": False}),
    "effects": Step(True, {}),
    "all_plain": Step(True, {"shocks": "student", "persistence": True, "bias_correction": False}),
    "all": Step(True, {"shocks": "student", "persistence": True}),
}


def model(draws: str, effects: bool, size: int = DRAWS) -> Model:
    """The automobile model, in which each car is a series over the years.

    Args:
        draws: "symmetric" or "converged".
        effects: Whether to absorb firm and year effects. The year effects replace the cost trend.
        size: The number of households a year, if the draws are "converged".
    """
    cars = products()
    # Two cars that share a model name in one year make two series, in the order of the file.
    cars["twin"] = cars.groupby(["clustering_ids", "market_ids"]).cumcount()
    return Model(
        cars,
        DEMAND,
        COST.removesuffix(" + trend") if effects else COST,
        DEMAND,
        symmetric_draws() if draws == "symmetric" else population(),
        integration=None if draws == "symmetric" else sampler(size),
        log_costs=True,
        income="income",
        absorb=EFFECTS if effects else None,
        series=["clustering_ids", "twin"],
    )


def fits(draws: str, starts: int) -> dict[str, Fit]:
    """Fit every step by maximum likelihood.

    On the symmetric draws, a corrected fit starts at the maximum that it corrects. On the sampler,
    that start would tilt the draws differently, and the two fits would then differ by more than the
    correction.

    Args:
        draws: "symmetric" or "converged".
        starts: The number of starts of each search.

    Returns:
        The fits, by the names of `STEPS`.
    """
    cached_model = cache(model)
    found: dict[str, Fit] = {}
    for name, step in STEPS.items():
        size = MORE_DRAWS if name.startswith("all") else DRAWS
        cars = cached_model(draws, step.effects, size)
        uncorrected = found.get(f"{name}_plain")
        if draws == "symmetric" and uncorrected is not None:
            found[name] = cars.fit_mle(uncorrected.estimates, 1, progress=False, **step.options)
        else:
            found[name] = cars.fit_mle(starts=starts, progress=False, **step.options)
    return found


def by_gmm(likelihood: Fit, supply: bool) -> Fit:
    """The GMM fit that a likelihood's warning recommends, when the two estimators disagree.

    Args:
        likelihood: The fit from which the optimal instruments are built.
        supply: Whether to use the cost equation's moments as well as demand's.
    """
    return likelihood.model.fit_gmm(
        optimal_instruments=likelihood, cluster="series", supply=supply, progress=False
    )


def estimates_row(step: str, draws: str, fit: Fit) -> dict[str, Any]:
    """A fit's row of panel_automobiles.csv, without the columns that need its checks."""
    estimates = fit.estimates
    if estimates.isna().all():
        return {"step": step, "draws": draws, "converged": False}
    return {
        "step": step,
        "draws": draws,
        "converged": fit.converged,
        "alpha": estimates["alpha"],
        "std_error": fit.std_errors["alpha"],
        "sigmas": int((estimates.filter(like="sigma") > 0).sum()),
        "uncorrected_alpha": fit.optima.loc[0, "alpha"],
        "optima": int(fit.optima["converged"].sum()),
        "log_likelihood": fit.log_likelihood,
        **{name: estimates.get(name) for name in ("ar[xi]", "ar[u]", "df")},
        "mean_own_elasticity": fit.own_elasticities().mean(),
        "median_markup": fit.markups(relative=True).median(),
    }


def full_row(step: str, draws: str, fit: Fit) -> dict[str, Any]:
    """A fit's row of panel_automobiles.csv, with what its checks found."""
    row = estimates_row(step, draws, fit)
    if "alpha" not in row:
        return row
    row["simulation_error"] = fit.simulation_errors["alpha"]
    row["no_equilibrium"] = len(fit.diagnose(more_draws=False).no_equilibrium)
    if fit.agreement is not None:
        row |= fit.agreement["p_value"].add_prefix("p_").to_dict()
    row["disagrees"] = any(warning.code in DISAGREEMENTS for warning in fit.warnings)
    row["unchecked"] = any(warning.code in UNTESTED for warning in fit.warnings)
    return row
