"""A model's equilibrium at given parameters and shocks."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch

from blpmle.core.layout import Array, Batch, Sample, at_outcome
from blpmle.core.market.costs import cost_function, marginal_costs
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.implied import Implied, evaluate
from blpmle.core.search.objective import COST_FLOOR, price_units
from blpmle.errors import InputError, Notice, SolverError, listing, warn
from blpmle.estimation.demand_alone import without_supply
from blpmle.estimation.sampler import tilted_at
from blpmle.estimation.values import Values, all_values, by_name
from blpmle.inference.effects import SIDES
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.rows import by_row
from blpmle.inputs.specification import Specification
from blpmle.shocks import component_type_of

SHOCKS = "xi", "u"

# Linear parameters are taken to be no fit's if least squares would move them by this many standard
# errors, on average.
MAX_STANDARD_ERRORS_AWAY = 4


def equilibrium(spec: Specification, parameters: Values, shocks: Any, start: Any) -> pd.DataFrame:
    """Solve a model for its prices, shares and costs. `Model.equilibrium` documents the rest.

    Args:
        spec: the model.
        parameters: a value for each of its parameters, by name.
        shocks: a table with ξ, u and any effects or costs, by row.
        start: the prices to search from, or None to start at costs.

    Returns:
        The columns `prices`, `shares` and `costs`.
    """
    values = by_name(parameters, "parameters")
    if spec.cost_names and not any(name.startswith("gamma[") for name in values):
        spec = without_supply(spec)  # the parameters are those of a fit with supply=False
    spec.require_owners("Equilibrium prices")
    theta, *linear = all_values(spec, values)
    sample = tilted_at(spec, theta).sample
    given = _read_shocks(spec, shocks)
    observed = cache(lambda: _implied_by_data(sample, theta))

    outcomes = []
    may_differ = False
    for side, name in enumerate(SIDES[: 1 + spec.form.supply]):
        explained = (sample.demand, sample.cost)[side] @ linear[side]
        effects = given.get(f"{name}_effect", np.zeros(len(explained)))
        if sample.effects[side] and f"{name}_effect" not in given:
            left = observed().outcomes[0, side].numpy() - explained
            effects = left - sample.effects[side].absorb(left)
            may_differ |= _weighs_rows_unequally(spec, values) or _fits_badly(sample, side, left)
        outcomes.append(explained + effects + given[SHOCKS[side]])
    if may_differ:
        warn(
            Notice(
                "effects-refitted",
                "The absorbed effects were fitted to the data by least squares at these "
                "parameters, and may not be those of your fit: they offset much of any change to "
                "its estimates. To use a fit's own, join fit.effects(by='product') to `shocks`.",
            )
        )

    if spec.form.supply:
        costs = cost_function(spec.form).costs_at(torch.tensor(outcomes[1])).numpy()
    else:
        costs = given["costs"] if "costs" in given else observed().costs[0].numpy()
    prices = costs if start is None else by_row(spec, start, "start").numbers(0)
    if spec.form.price_function.needs_positive_prices:
        if start is not None and (prices <= 0).any():
            raise InputError("With log(prices), every price in `start` must be positive.")
        prices = np.where(prices > 0, prices, sample.prices)
    batch = Batch([at_outcome(sample, prices, sample.shares)])
    found = solve_prices(batch, theta[None], batch.by_row([outcomes[0]]), batch.by_row([costs]))
    failed = np.flatnonzero(~found.solved[0])
    if len(failed):
        markets = spec.markets(failed)
        warn(
            Notice(
                "equilibrium-not-found",
                f"No equilibrium was found in market {markets}, whose rows are NaN. Try another "
                "start.",
            )
        )
    known = np.where(found.solved[0, sample.market], 1.0, np.nan)
    costs = marginal_costs(at_outcome(sample, prices, found.shares[0] * known), theta, costs)
    columns = {"prices": found.prices[0] * known, "shares": found.shares[0] * known, "costs": costs}
    return pd.DataFrame(columns, spec.index)


def _read_shocks(spec: Specification, shocks: Any) -> dict[str, Array]:
    """The columns that the model can use, by name. Any others get a warning."""
    needed = SHOCKS[: 1 + spec.form.supply]
    frame = as_frame(shocks, "shocks") if is_table(shocks) else pd.DataFrame()
    if not set(needed) <= set(frame):
        raise InputError(
            f"`shocks` must be a DataFrame with columns {' and '.join(needed)}, as residuals() is."
        )
    usable = [*needed, *(f"{side}_effect" for side in spec.absorb)]
    usable += [] if spec.form.supply else ["costs"]
    unused = [name for name in frame if name not in usable]
    if unused:
        warn(
            Notice(
                "unused-columns",
                f"These columns of `shocks` are not used: {listing(map(repr, unused), limit=12)}. "
                f"This model takes {listing(usable)}. To change a product, use fit.counterfactual.",
            )
        )
    return {
        name: by_row(spec, frame[name], f"shocks[{name!r}]").numbers(0)
        for name in usable
        if name in frame
    }


def _implied_by_data(sample: Sample, theta: Array) -> Implied:
    """The δ and costs that give the observed shares and prices at θ."""
    priced = replace(sample, form=replace(sample.form, supply=True), survey=None)
    batch = Batch([priced])
    first = torch.tensor([0])
    implied = evaluate(batch, first, torch.tensor(theta)[None])
    if not implied.inverted.all():
        raise SolverError(
            "No mean utilities give the observed shares at these parameters, so the effects or "
            "costs that the data imply are unknown. Give them as columns of `shocks`."
        )
    # As in GMM, a cost that has no logarithm is raised to a floor.
    floor = COST_FLOOR * price_units(batch)
    if implied.costs.min() > 0:
        floor = torch.zeros_like(floor)
    return implied.transformed(batch, first, theta[None], floor)


def _weighs_rows_unequally(spec: Specification, parameters: dict[str, Any]) -> bool:
    """Whether a likelihood's effects differ from least squares on each equation."""
    has_richer_distribution = any(component_type_of(name) for name in parameters)
    effects_differ = spec.form.supply and spec.absorb.get("demand") != spec.absorb.get("cost")
    return has_richer_distribution or effects_differ


def _fits_badly(sample: Sample, side: int, left: Array) -> bool:
    """Whether an equation's regressors still explain much of what its parameters have left."""
    count = (sample.demand, sample.cost)[side].shape[1]
    residuals = sample.unexplained(side, left)
    explained = np.sum(sample.effects[side].absorb(left) ** 2) - np.sum(residuals**2)
    allowed = count * MAX_STANDARD_ERRORS_AWAY**2 * np.mean(residuals**2)
    return count > 0 and bool(explained > allowed)
