"""Elasticities of groups of products, and elasticities in a characteristic."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from blpmle.core.layout import Array, Codes
from blpmle.core.market.state import State
from blpmle.counterfactuals.characteristics import with_characteristics
from blpmle.counterfactuals.products import Products
from blpmle.counterfactuals.terms import formula_roles, inputs_of
from blpmle.errors import InputError, counted, did_you_mean, listing
from blpmle.inference.intervals import delta_method_errors, wald
from blpmle.inputs.groupings import Grouping
from blpmle.inputs.reading.table import fold
from blpmle.inputs.specification import Specification
from blpmle.reporting.frame import ReportFrame
from blpmle.results.result import Result

# The table has a row for each pair of groups, so there may be at most this many groups.
MOST_GROUPS = 500

# A characteristic is raised and lowered by this fraction, to differentiate the formulas in it.
RELATIVE_STEP = 1e-4

# Utility is not smooth if those two steps give slopes that differ by this fraction of the largest.
KINK_TOLERANCE = 0.02


def group_elasticities(
    spec: Specification,
    result: Result,
    state: State,
    grouping: Grouping,
    markets: Codes,
    level: float,
) -> pd.DataFrame:
    """Tabulate how each group's sales respond when all the prices of one group rise together.

    Args:
        spec: the model.
        result: its fit.
        state: the markets at that fit.
        grouping: the groups.
        markets: those whose sales are added up.
        level: the coverage of the delta method's intervals.

    Returns:
        The table that `Fit.group_elasticities` describes.
    """
    rows = np.flatnonzero(np.isin(spec.sample.market, markets))
    groups, codes = np.unique(grouping.codes[rows], return_inverse=True)
    if len(groups) > MOST_GROUPS:
        raise InputError(
            f"`by` makes {len(groups):,} groups, and the limit is {MOST_GROUPS}. Use coarser "
            "groups, or elasticities(market) for single products."
        )
    sizes = (
        np.ones(len(markets)) if spec.market_sizes is None else np.take(spec.market_sizes, markets)
    )
    chosen = State(spec.sample.take(rows), state.theta, state.delta[rows], state.costs[rows])

    def at(parameters: Array) -> Array:
        return _pooled_elasticities(chosen.moved(parameters[: len(state.theta)]), codes, sizes)

    labels = grouping.index[groups].to_flat_index()
    index = pd.MultiIndex.from_product([labels, labels], names=["sales of", "prices of"])
    std_errors = delta_method_errors(spec.sample, result, at)
    table = wald(_pooled_elasticities(chosen, codes, sizes), std_errors, level, index)

    where = f"Sales in {counted(len(markets), 'market')}"
    if len(markets) > 1:
        where += ", taken to be of one size" if spec.market_sizes is None else ", added up"
    note = f"{where}, when all of a group's prices rise by 1%, with {100 * level:g}% intervals."
    return ReportFrame.of(table, f"Price elasticities by {grouping.name}", note)


def _pooled_elasticities(state: State, codes: Codes, sizes: Array) -> Array:
    """Compute Σ_t M_t Σ_{j∈g} Σ_{k∈h} p_k ∂q_j/∂p_k over Σ_t M_t Σ_{j∈g} q_j, as (G × G,)."""
    count = int(codes.max()) + 1
    responses = np.zeros(count * count)
    sales = np.zeros(count)
    for demand in state.demands():
        markets = demand.markets
        weights = sizes[markets.market.numpy(), None] * markets.real.numpy()
        group = codes[markets.rows.numpy()]
        pair = count * group[..., None] + group[:, None]
        by_log_price = (demand.sales_by_price * demand.prices[:, None]).numpy()
        responses += np.bincount(
            pair.ravel(), (weights[..., None] * by_log_price).ravel(), count**2
        )
        sales += np.bincount(group.ravel(), (weights * demand.sales.numpy()).ravel(), count)
    return responses / sales.repeat(count)


def characteristic_elasticities(
    spec: Specification, result: Result, state: State, market: int, name: str
) -> Array:
    """Compute d log q_j / d log x_k in one market, at fixed prices.

    The characteristic x moves utility through every formula of demand that reads it.

    Args:
        spec: the model.
        result: its fit.
        state: the markets at that fit.
        market: the market's code.
        name: that of the characteristic's column.

    Returns:
        The elasticities, with shape (J, J).
    """
    variables = {role: columns for role, columns in spec.variables.items() if role != "cost"}
    spec = replace(spec, variables=variables)
    values = _numeric_variable(spec, name)
    in_market = spec.sample.market == market
    beta, _ = spec.linear(result.parameters)

    def utilities(step: float) -> Tensor:
        stepped = {name: values * (1 + step * in_market)}
        try:
            moved = with_characteristics(Products(spec, spec), stepped, None)
        except InputError as error:
            raise InputError(str(error).replace("`characteristics`", "`of`")) from None
        delta = state.delta + (moved.demand - spec.sample.demand) @ beta
        return State(moved, state.theta, delta, state.costs).demand(market).utilities

    demand = state.demand(market)
    upward = (utilities(RELATIVE_STEP) - demand.utilities) / RELATIVE_STEP
    downward = (demand.utilities - utilities(-RELATIVE_STEP)) / RELATIVE_STEP
    slopes = (upward + downward) / 2
    if torch.dist(upward, downward, torch.inf) > KINK_TOLERANCE * slopes.abs().max():
        raise InputError(
            f"Utility has a step or a kink in {name} at some product's value, so it has no "
            "elasticity. Use counterfactual(characteristics=...) for a change of a given size."
        )
    return (demand.by_utility(slopes) / demand.shares[..., None])[0].numpy()


def _numeric_variable(spec: Specification, name: str) -> Array:
    """The fitted values of a variable that demand reads as a number."""
    if not spec.variables:
        raise InputError(
            "This fit was saved without the columns behind its formulas. To use `of`, build the "
            "Model again and fit it from these estimates."
        )
    columns = {
        variable: spec.variables[role][variable]
        for role in formula_roles(spec)
        for variable in inputs_of(spec, role)
    }
    matches = [name] if name in columns else [x for x in columns if fold(x) == fold(name)]
    if not matches:
        raise InputError(
            f"`of` names {name!r}, which is not in demand.{did_you_mean(name, columns)} Its "
            f"variables are {listing(['prices', *columns], limit=20)}."
        )
    column = columns[matches[0]]
    if column.dtype == "category":
        raise InputError(
            f"{name} holds categories, so it has no elasticity. To move products between them, use "
            "counterfactual(characteristics=...)."
        )
    return column.to_numpy()
