"""Reading `add`: the products that a counterfactual puts after the model's own rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle import limits
from blpmle.combinations import require_compatible
from blpmle.core.layout import PRICES, Array, Codes, Effects, Sample
from blpmle.counterfactuals import terms, values
from blpmle.counterfactuals.entrant_table import EntrantTable
from blpmle.counterfactuals.products import Products
from blpmle.counterfactuals.terms import Columns
from blpmle.errors import InputError, listing
from blpmle.inference.effect_errors import Groups, unmeasured_noise_warnings
from blpmle.inference.effects import SIDES, effects_by_row, require_factors
from blpmle.inputs.formulas.design import INTERCEPT
from blpmle.inputs.reading import ids
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


@dataclass(frozen=True, eq=False)
class EntrantShocks:
    """What the regressors leave of each entrant's mean utility and cost index.

    Attributes:
        values: ξ and u, each with its equation's effects, with shape (2, entrants).
        groups: for each equation, the entrants whose effects are estimates, and their groups.
    """

    values: Array
    groups: tuple[Groups, ...] = ()


class Entry:
    """The fitted products followed by those of `add`, which may be None.

    Attributes:
        products: that table.
    """

    def __init__(self, spec: Specification, add: Any) -> None:
        self.products = Products(spec, spec)
        self._table: EntrantTable | None = None
        if add is None:
            return
        _require_entry(spec)
        self._table = table = EntrantTable(spec, add)
        market = np.concatenate([spec.sample.market, table.market])
        _check_limits(spec, market)

        self._rows = rows = {role: table.variables(role) for role in spec.variables}
        self._columns = {
            role: terms.columns_at(spec, role, rows[role], terms.inputs_of(spec, role), "add")
            for role in terms.formula_roles(spec)
        }
        variables = {role: _stacked(spec.variables[role], rows[role]) for role in rows}
        firm_ids = [*spec.firm_ids, *table.firm_ids()]
        stated = replace(
            spec,
            sample=_with_rows(spec, market, ids.encode(firm_ids)[0], variables, self._columns),
            index=spec.index.append(_index(spec.index, table.index)),
            firm_ids=firm_ids,
            product_ids=table.with_product_ids(),
            variables=variables,
        )
        self.products = Products(spec, stated, table.own_columns(), table.notes)

    def shocks(self, result: Result, has_cost: np.ndarray) -> EntrantShocks:
        """The entrants' shocks and effects. These are the last columns read, so it names the rest.

        Args:
            result: the fit.
            has_cost: a mask of the entrants whose marginal cost is given outright.
        """
        spec = self.products.fitted
        sample = self.products.stated.sample
        table = self._table
        if table is None:
            return EntrantShocks(np.zeros((2, 0)))
        shocks = np.zeros((2, len(table)))
        groups = []
        fitted_effects = effects_by_row(spec, result)[..., :1] if spec.absorb else None
        for side, name in enumerate(SIDES[: 1 + spec.form.supply]):
            effects = spec.sample.effects[side]
            given = table.optional(f"{name}_effect")
            codes = self._effect_groups(side)
            is_needed = np.isnan(given) | (not effects)
            if name == "cost":
                is_needed &= ~has_cost
            regressors = (sample.demand, sample.cost)[side][len(spec.index) :]
            hidden = terms.unestimated(spec, side, self._columns)
            _refuse_unidentified(spec, side, table, is_needed, codes, regressors, hidden)

            shocks[side] = np.nan_to_num(given) + table.shocks(side, has_cost)
            estimated = np.flatnonzero(is_needed & bool(effects))
            groups.append(Groups(estimated, [own[estimated] for own in codes]))
            if fitted_effects is not None and len(estimated):
                sums = effects.sums_in(groups[-1].codes, fitted_effects[side])
                shocks[side, estimated] += sums[:, 0]
        table.notes += unmeasured_noise_warnings(spec, result, groups)
        table.note_unused_columns()
        return EntrantShocks(shocks, tuple(groups))

    def _effect_groups(self, side: int) -> list[Codes]:
        """For each factor of an equation's effects, each entrant's group."""
        spec = self.products.fitted
        columns_by_factor = spec.factors.get(SIDES[side], {}).values()
        return [
            values.group_codes(codes, spec.variables["absorb"][names], self._rows["absorb"][names])
            for codes, names in zip(
                spec.sample.effects[side].factors, columns_by_factor, strict=True
            )
        ]


def _require_entry(spec: Specification) -> None:
    require_compatible({"entrants": True}, spec.features)
    if not spec.variables or spec.groups.keys() - spec.variables.keys():
        raise InputError(
            "This fit was saved without the columns behind its formulas and nests. To `add` "
            "products, build the Model again and fit it from these estimates."
        )
    if spec.absorb:
        require_factors(spec)


def _check_limits(spec: Specification, market: Codes) -> None:
    sizes = np.bincount(market).tolist()
    try:
        limits.check_products(spec.market_ids, sizes)
        limits.check_nodes(spec.market_ids, sizes, list(map(len, spec.sample.weights)))
        limits.check_model(len(spec.names), len(market))
    except InputError as error:
        raise InputError(f"`add` has too many entrants. {error}") from None


def _stacked(fitted: pd.DataFrame, entrants: pd.DataFrame) -> pd.DataFrame:
    columns = {name: values.appended(fitted[name], entrants[name].array) for name in fitted}
    return pd.DataFrame(columns)


def _with_rows(
    spec: Specification,
    market: Codes,
    firm: Codes,
    variables: Mapping[str, pd.DataFrame],
    columns: Mapping[str, Columns],
) -> Sample:
    """The fitted sample with the entrants' rows. Their prices are only where a search starts."""
    sample = spec.sample
    entered = market[len(sample.market) :]
    mean_prices = np.bincount(sample.market, sample.prices) / np.bincount(sample.market)
    prices = mean_prices[entered]
    known = {INTERCEPT: np.ones(len(entered)), PRICES: sample.form.price_function.column(prices)}

    def extended(fitted: Array, names: Iterable[str], roles: Iterable[str]) -> Array:
        new = {name: x.changed for role in roles for name, x in columns.get(role, {}).items()}
        new |= known
        return np.vstack([fitted, np.reshape([new[name] for name in names], (-1, len(entered))).T])

    # An entrant has its market's size, which each of the market's rows holds.
    first_rows = np.unique(sample.market, return_index=True)[1]
    like = np.concatenate([np.arange(len(sample.market)), first_rows[entered]])
    return replace(
        sample,
        market=market,
        firm=firm,
        shares=sample.shares[like],
        prices=np.concatenate([sample.prices, prices]),
        demand=extended(sample.demand, terms.estimated_terms(spec, 0), ["demand"]),
        cost=extended(sample.cost, terms.estimated_terms(spec, 1), ["cost"]),
        characteristics=extended(sample.characteristics, spec.form.terms, columns.keys() - SIDES),
        groups={kind: terms.groups_at(spec, kind, variables[kind]) for kind in sample.groups},
        data={kind: x[like] for kind, x in sample.data.items()},
        effects=(Effects(), Effects()),
        ownership=None,  # `owners` extends any matrices, once it knows which are needed
        survey=None,
    )


def _refuse_unidentified(
    spec: Specification,
    side: int,
    table: EntrantTable,
    is_needed: np.ndarray,
    codes: list[Codes],
    regressors: Array,
    hidden: Columns,
) -> None:
    """Refuses entrants whose mean in an equation is no combination that the data identify.

    Args:
        is_needed: the entrants for which the user did not give that mean another way.
        codes: for each of the equation's factors, each entrant's group.
        regressors: the entrants' own.
        hidden: the columns that have no coefficient in the equation.
    """
    name = SIDES[side]
    effects = spec.sample.effects[side]
    advice = "Fit a model with fewer dummies, or give the entrant a combination that the data have."
    if effects:
        advice = f"Give their sum as a column {name}_effect; see fit.effects() and mean_tastes()."
        subject = f"the effects of {listing(spec.factors[name])} in {name} are unknown, since"
        is_new = np.any([x >= size for x, size in zip(codes, effects.sizes, strict=True)], 0)
        table.refuse(is_needed & is_new, f"{subject} the group is new", advice)
        codes = [np.where(is_new, 0, x) for x in codes]
        table.refuse(
            is_needed & ~effects.identifies(codes),
            f"{subject} no chain of rows in the data links these groups",
            advice,
        )
    if not hidden:
        return
    fitted = np.column_stack([column.fitted for column in hidden.values()])
    is_aliased, coefficients = terms.aliases(spec.sample, side, fitted)
    implied = regressors @ coefficients
    if effects:
        fitted_regressors = (spec.sample.demand, spec.sample.cost)[side]
        implied += effects.sums_in(codes, fitted - fitted_regressors @ coefficients)
    stated = np.column_stack([x.changed for x in hidden.values() if x.changed is not None])
    breaks = terms.differ(stated, implied, fitted) & is_aliased
    for term, is_broken in zip(hidden, breaks.T, strict=True):
        table.refuse(
            is_needed & is_broken,
            f"the data do not identify {name} at this value of {term}, a term that effects or "
            "dummies swallowed",
            advice,
        )


def _index(old: pd.Index, new: pd.Index) -> pd.Index:
    """The entrants' own, unless the products have one of its labels."""
    if new.is_unique and not new.to_flat_index().isin(old.to_flat_index()).any():
        return new
    if old.dtype.kind in "iu":
        return pd.Index(old.max() + 1 + np.arange(len(new)))
    return pd.Index([f"entrant {k}" for k in range(len(new))])
