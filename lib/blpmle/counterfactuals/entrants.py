"""Products that a counterfactual adds, after the model's own rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import OUTPUT, PRICES, Array, Codes, Effects, Sample
from blpmle.counterfactuals.characteristics import like, regrouped
from blpmle.counterfactuals.experiment import Change
from blpmle.errors import InputError, listing
from blpmle.estimation.result import Result
from blpmle.inference.effects import SIDES, effects_by_row, require_factors
from blpmle.inputs import tables
from blpmle.inputs.formulas.design import INTERCEPT
from blpmle.inputs.formulas.revaluing import revalued
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table
from blpmle.inputs.specification import Specification, term_of

Columns = dict[str, tuple[Array, Array]]  # in the model's rows, and in the entrants'


def with_entrants(
    spec: Specification, result: Result, change: Change, source: Any, firms: list[Label]
) -> Change:
    """firms: each row's owner after the change."""
    if "matches" in spec.form.places:
        raise InputError("`add` cannot know an entrant's demographics, which differ by product.")
    if not spec.variables or spec.groups.keys() - spec.variables.keys():
        raise InputError(
            "This fit was saved without the columns behind its formulas and nests. To `add` "
            "products, build the Model again and fit it from these estimates."
        )
    table, before = files.load(source, "entrants", ["market_ids"]), change.after
    if not len(table):
        raise InputError("`add` has no rows.")
    owned = ("firm_ids",) if spec.owned else ()
    tables.rename(table, ("market_ids", *owned, "prices"), spec.columns)
    table.markets = table.labels(table.require("market_ids", "the market that each enters"))
    market = np.array([spec.market_code(label) for label in table.markets])
    peers = np.unique(before.market, return_index=True)[1][market]  # a row of each one's market
    held = _optional(table, "fixed_prices") == 1
    if not held.all():
        spec.require_owners("Entrants that set their prices")
    firm = before.firm
    if owned:
        owners = pd.DataFrame({"firm_ids": pd.Categorical.from_codes(*ids.encode(firms))})
        firm = np.r_[firm, regrouped(firm, owners, _labels(table, owners))]
    columns = {role: _columns(spec, role, table) for role in spec.variables}
    tastes = {k: x for role, own in columns.items() if role not in SIDES for k, x in own.items()}
    usual = (np.bincount(before.market, before.prices) / np.bincount(before.market))[market]
    prices = np.where(held, _optional(table, "prices"), np.nan)
    table.refuse(held & np.isnan(prices), "a fixed price is missing", "Give it as `prices`.")
    tastes[PRICES] = before.prices, usual
    rows = np.r_[np.arange(len(before.market)), peers]
    after = replace(
        before,
        market=before.market[rows],
        firm=firm if owned else firm[rows],
        shares=before.shares[rows],
        prices=np.r_[before.prices, usual],
        demand=_extended(before.demand, map(term_of, spec.demand_names), columns["demand"], table),
        cost=_extended(before.cost, map(term_of, spec.cost_names), columns.get("cost", {}), table),
        characteristics=_extended(before.characteristics, spec.form.terms, tastes, table),
        groups={
            kind: np.r_[
                codes,
                regrouped(
                    spec.sample.groups[kind],
                    spec.variables[kind],
                    _labels(table, spec.variables[kind]),
                ),
            ]
            for kind, codes in before.groups.items()
        },
        data={kind: x[rows] for kind, x in before.data.items()},
        effects=(Effects(), Effects()),
        survey=None,
    )
    shocks = _shocks(spec, result, table, columns)
    costs = _optional(table, "costs")
    if OUTPUT in spec.form.places and np.isfinite(costs).any():
        raise InputError("Costs move with output here, so give the entrants `u`, and not `costs`.")
    if spec.owned and not spec.form.supply:
        advice = "The model has no cost formula to give it."
        table.refuse(np.isnan(costs), "the marginal cost `costs` is missing", advice)
    rates = np.nan_to_num(_optional(table, "tax"), nan=change.common_tax)
    table.refuse(rates <= -1, "`tax` is -1 or less", "It is a rate, such as 0.1 for 10%.", rates)
    return replace(
        change,
        after=replace(after, ownership=_ownership(before, after)),
        index=spec.index.append(_index(spec.index, table.cells.index)),
        added_costs=np.r_[change.added_costs, np.zeros(len(table))],
        removed=np.r_[change.removed, np.zeros(len(table), bool)],
        tax=np.r_[change.tax, rates],
        free=np.r_[change.free, ~held],
        prices=np.r_[change.prices, prices],
        entry=(shocks, costs),
    )


def _optional(table: Table, name: str) -> Array:
    if (position := table.find(name)) is None:
        return np.full(len(table), np.nan)
    return table.numbers(position, if_missing=None)


def _position(table: Table, name: str) -> int:
    if (position := table.find(name)) is None:
        table.unknown(name, "the model uses")
    return position


def _labels(table: Table, data: pd.DataFrame) -> dict[str, list[Label]]:
    return {str(name): table.labels(_position(table, str(name))) for name in data}


def _columns(spec: Specification, role: str, table: Table) -> Columns:
    data = spec.variables[role]
    names = [str(name) for name in data if not spec.is_outcome(str(name))]
    if role in (*spec.groups, "absorb") or not names:
        return {}
    new = {name: like(data[name], table, _position(table, name)) for name in names}
    rows = data.iloc[np.zeros(len(table), int)].assign(**new)
    trusted, constant = spec.table is not None, role in spec.absorb
    return revalued(spec.formula(role), constant, data, rows, names, trusted, "add")


def _extended(old: Array, names: Any, columns: Columns, table: Table) -> Array:
    new = [np.ones(len(table)) if name == INTERCEPT else columns[name][1] for name in names]
    return np.vstack([old, np.reshape(new, (-1, len(table))).T])


def _shocks(
    spec: Specification, result: Result, table: Table, columns: dict[str, Columns]
) -> Array:
    """(2, A, 1 + P) each one's shock and effects, as a linear function of the parameters."""
    shocks = np.zeros((2, len(table), 1 + len(result.parameters)))
    if spec.absorb:
        require_factors(spec)
        by_row = effects_by_row(spec, result)
    for k, (side, effects) in enumerate(zip(SIDES, spec.sample.effects, strict=True)):
        given = _optional(table, f"{side}_effect")
        if effects and np.isnan(given).any():
            frames = [spec.variables["absorb"][names] for names in spec.factors[side].values()]
            codes = [
                regrouped(x, y, _labels(table, y))
                for x, y in zip(effects.factors, frames, strict=True)
            ]
            shocks[k] = _effects(effects, codes, by_row[k])
            tastes = (
                x for role, x in columns.items() if role == side or (not k and role != "cost")
            )
            estimated = map(term_of, (spec.demand_names, spec.cost_names)[k])
            for name in (
                hidden := {n: x for own in tastes for n, x in own.items()}
            ).keys() - estimated:
                old, new = hidden[name]
                if not effects.remainder(old[:, None]).any():  # its mean is within the effects
                    usual = _effects(effects, codes, old[:, None])[:, 0]
                    shocks[k, ~np.isclose(usual, new)] = np.nan
            table.refuse(
                np.isnan(shocks[k, :, 0]) & np.isnan(given),
                f"the effects of {listing(spec.factors[side])} in {side} are unknown, since the "
                "group is new or differs in a term that they swallowed",
                f"Give their sum as a column {side}_effect; see fit.effects() and mean_tastes().",
            )
        known = np.isfinite(given)
        shocks[k, known], shocks[k, known, 0] = 0, given[known]
        shocks[k, :, 0] += np.nan_to_num(_optional(table, ("xi", "u")[k]))
    shocks[..., 0] -= shocks[..., 1:] @ result.parameters
    return shocks


def _effects(effects: Effects, codes: list[Codes], columns: Array) -> Array:
    """Their sum in these groups, which is NaN for a new one."""
    pairs = zip(effects.values(columns), codes, strict=True)
    return np.sum([np.vstack([x, x[:1] * np.nan])[own.clip(max=len(x))] for x, own in pairs], 0)


def _ownership(before: Sample, after: Sample) -> list[Array] | None:
    """An entrant has the stakes of its firm's other products, and a new firm has none."""
    if before.ownership is None:
        return None
    matrices = []
    for old, rows in zip(before.ownership, after.market_rows(), strict=True):
        same = after.firm[rows, None] == after.firm[rows]
        like_row = np.where(np.arange(len(rows)) < len(old), np.arange(len(rows)), same.argmax(1))
        whole = np.eye(len(rows))
        whole[: len(old), : len(old)] = old
        matrices.append(whole[np.ix_(like_row, like_row)])
    return matrices


def _index(old: pd.Index, new: pd.Index) -> pd.Index:
    """The entrants' own, unless the products have one of its labels."""
    if new.is_unique and not new.to_flat_index().isin(old.to_flat_index()).any():
        return new
    if old.dtype.kind in "iu":
        return pd.Index(old.max() + 1 + np.arange(len(new)))
    return pd.Index([f"entrant {k}" for k in range(len(new))])
