"""The automobile data under our likelihood, one feature at a time."""

from functools import cache
from typing import Any

from blpmle import Fit, Model
from replication.automobile.specification import (
    COST,
    DEMAND,
    population,
    products,
    sampler,
    symmetric_draws,
)

EFFECTS = "firm_ids + market_ids"
SPREAD = "hpwt + air + mpd + space"
DRAWS, MORE_DRAWS = 512, 1_024  # a year, from our sampler. With all three features σ's return

# Each is whether there are effects, and the options of `fit_mle`.
STEPS: dict[str, tuple[bool, dict[str, Any]]] = {
    "paper": (False, {}),
    "student": (False, {"shocks": "student"}),
    "persistent": (False, {"persistence": True}),
    "spread": (False, {"variance": SPREAD}),
    "effects_plain": (True, {"bias_correction": False}),
    "effects": (True, {}),
    "all_plain": (True, {"shocks": "student", "persistence": True, "bias_correction": False}),
    "all": (True, {"shocks": "student", "persistence": True}),
}


def model(draws: str, effects: bool, size: int = DRAWS) -> Model:
    """draws: "symmetric" for the paper's, or "converged".

    A model name that two cars share in a year makes two series, in the order of the file.
    """
    cars = products()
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
    """Each step, from that many starts.

    On given draws a corrected fit starts at the maximum that it corrects. On the sampler that
    start would tilt the draws elsewhere, and the two fits would differ by more than the correction.
    """
    found, built = dict[str, Fit](), cache(model)
    for step, (effects, options) in STEPS.items():
        plain = found.get(f"{step}_plain") if draws == "symmetric" else None
        begin = (None, starts) if plain is None else (plain.estimates, 1)
        cars = built(draws, effects, MORE_DRAWS if step.startswith("all") else DRAWS)
        found[step] = cars.fit_mle(*begin, progress=False, **options)
    return found


def by_gmm(likelihood: Fit, supply: bool) -> Fit:
    """The call that a likelihood's warning gives, when GMM disagrees with it."""
    options: Any = {"cluster": "series", "supply": supply, "progress": False}
    return likelihood.model.fit_gmm(optimal_instruments=likelihood, **options)


def bare_row(step: str, draws: str, fitted: Fit) -> dict[str, Any]:
    """What needs no check."""
    estimates = fitted.estimates
    if estimates.isna().all():
        return {"step": step, "draws": draws, "converged": False}
    return {
        "step": step,
        "draws": draws,
        "converged": fitted.converged,
        "alpha": estimates["alpha"],
        "std_error": fitted.std_errors["alpha"],
        "sigmas": int((estimates.filter(like="sigma") > 0).sum()),
        "uncorrected_alpha": fitted.optima.loc[0, "alpha"],
        "optima": int(fitted.optima["converged"].sum()),
        "log_likelihood": fitted.log_likelihood,
        **{name: estimates.get(name) for name in ("ar[xi]", "ar[u]", "df")},
        "mean_own_elasticity": fitted.own_elasticities().mean(),
        "median_markup": fitted.markups(relative=True).median(),
    }


def row(step: str, draws: str, fitted: Fit) -> dict[str, Any]:
    bare, tests = bare_row(step, draws, fitted), fitted.agreement
    if "alpha" not in bare:
        return bare
    return bare | {
        "simulation_error": fitted.simulation_errors["alpha"],
        "no_equilibrium": len(fitted.diagnose(more_draws=False).no_equilibrium),
        **({} if tests is None else tests["p_value"].add_prefix("p_").to_dict()),
        "disagrees": any("disagrees with GMM" in warning for warning in fitted.warnings),
        "unchecked": any("has not passed" in warning for warning in fitted.warnings),
    }
