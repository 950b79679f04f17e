"""The values of the absorbed effects, and the mean tastes that those of demand hold."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from blpmle.core.layout import STORED, Array, Batch, Effects, is_within
from blpmle.core.layout.effects import AMBIGUOUS
from blpmle.core.market.terms import evaluate
from blpmle.errors import InputError, listing, warn
from blpmle.estimation.criteria import cost_floor
from blpmle.inference.intervals import wald
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import Formula
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

SIDES = "demand", "cost"


def effects_by_row(spec: Specification, result: Result) -> Array:
    """(2, N, 1 + P) what the effects add to each equation, and what they must explain of its
    derivatives in the parameters."""
    batch, first, theta = (
        Batch([replace(spec.sample, survey=None)]),
        torch.tensor([0]),
        result.theta,
    )
    terms = evaluate(batch, first, torch.tensor(theta)[None], torch.tensor(result.delta)[None])
    floored = result.settings.method == "gmm" or result.costs.min() <= 0
    floor = torch.tensor([cost_floor(batch, result.settings) * floored], dtype=torch.float64)
    terms = terms.transformed(batch, first, theta[None], floor)
    rows = np.zeros((2, len(spec.index), 1 + len(result.parameters)))
    rows[..., : 1 + len(theta)] = terms.values[0].transpose(0, 1)
    places = spec.linear(np.arange(len(result.parameters), dtype=float))
    for side, regressors in enumerate((spec.sample.demand, spec.sample.cost)):
        place = places[side].astype(int)
        rows[side, :, 0] -= regressors @ result.parameters[place] + result.residuals[side]
        rows[side][:, 1 + place] = -regressors
    return rows


def require_factors(spec: Specification) -> None:
    if not spec.absorb:
        raise InputError("This model has no `absorb`, so it has no effects.")
    if not spec.factors:
        raise InputError(
            "This fit was saved without the names of its effects. Build the Model again, and fit "
            "it from these estimates."
        )


def effects_by_product(spec: Specification, result: Result) -> pd.DataFrame:
    """The sum of each row's effects, in each equation that has any."""
    require_factors(spec)
    sums = dict(zip(SIDES, effects_by_row(spec, result)[..., 0], strict=True))
    columns = {f"{side}_effect": sums[side] for side in SIDES if side in spec.absorb}
    return pd.DataFrame(columns, spec.index)


def effects_table(spec: Specification, result: Result) -> pd.DataFrame:
    """Each group's effect, with a warning if the data do not say how a row's sum is split."""
    require_factors(spec)
    for side, effects in zip(SIDES, spec.sample.effects, strict=True):
        if effects and max(np.abs(x).max() for x in effects.ambiguities()) > AMBIGUOUS:
            warn(
                f"The effects {spec.absorb[side]!r} of {side} overlap, or fall into groups that no "
                "row links, so other values would fit just as well. Rely only on each row's sum, "
                "which effects(by='product') gives, or absorb fewer factors."
            )
    found = []
    for side, effects, rows in zip(
        SIDES, spec.sample.effects, effects_by_row(spec, result), strict=True
    ):
        values = effects.values(rows[:, :1]) if effects else []
        factors = zip(spec.factors.get(side, {}).items(), effects.factors, values, strict=True)
        for (term, columns), codes, own in factors:
            _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
            labels = spec.variables["absorb"][columns].iloc[firsts].itertuples(index=False)
            groups = [ids.label(x if len(x) > 1 else x[0]) for x in labels]
            found += [(side, term, *x) for x in zip(groups, own[:, 0], counts, strict=True)]
    table = pd.DataFrame(found, columns=["side", "factor", "group", "effect", "rows"])
    return table.set_index(["side", "factor", "group"])


def mean_tastes(spec: Specification, result: Result, text: str, level: float) -> pd.DataFrame:
    """Nevo's (2000) minimum distance, with every group weighted alike.

    The variance is that of the groups' own shocks, by the jackknife, plus that of the estimates
    behind the effects.
    """
    effects = spec.sample.effects[0]
    if not effects:
        raise InputError("Demand has no absorbed effects, so its mean tastes are the betas.")
    table = spec.table or _saved_products(spec)
    design = Formula(text, table, "mean tastes", []).design()
    for k in np.argsort(effects.sizes).tolist()[::-1]:
        firsts = np.unique(codes := effects.factors[k], return_index=True)[1]
        x, sizes = design.values[firsts], np.abs(design.values).max(0, initial=0)
        if design.names and (np.abs(x[codes] - design.values) <= STORED * sizes).all():
            break
    else:
        raise InputError(
            f"The terms of {text!r} must all be constant within the groups of one of demand's "
            f"effects, which are {spec.absorb['demand']!r}. A term that varies goes in `demand`."
        )
    if len(x) <= x.shape[1]:
        raise InputError(f"There are only {len(x)} effects, for {listing(design.names, 8)}.")
    rank.refuse_collinear(design.names, x, f"the mean tastes formula {text!r}")
    # A factor whose groups are unions of these adds nothing to the model, and takes no share.
    others = [other for other in effects.factors if not is_within(codes, other)]
    effects, weights = Effects([codes, *others]), np.linalg.pinv(x)
    identified = _identified(spec, effects, weights, design.names)
    values = effects.values(effects_by_row(spec, result)[0])[0]
    estimates, slopes = np.hsplit(weights @ values, [1])
    spare = 1 - np.sum(x * weights.T, 1)
    shocks = (values[:, 0] - x @ estimates[:, 0]) / np.where(spare > rank.TOLERANCE, spare, np.nan)
    lone = (np.abs(weights) > rank.TOLERANCE * np.abs(weights).max()) @ np.isnan(shocks)
    variances = weights**2 @ np.nan_to_num(shocks) ** 2
    variances += np.sum(slopes @ np.nan_to_num(result.covariance) * slopes, 1)
    errors = np.where(lone | np.isnan(result.covariance).all(), np.nan, np.sqrt(variances))
    names = pd.Index([f"beta[{name}]" for name in design.names])
    tastes = wald(estimates[:, 0], errors, level, names)
    tastes.loc[~identified] = np.nan
    return tastes


def _saved_products(spec: Specification) -> Table:
    """The columns that a saved fit keeps. It holds those of groups as categories, even numbers."""
    columns: dict[str, Any] = {}
    for role, frame in spec.variables.items():
        for name, column in frame.items():
            is_group = role == "absorb" or role in spec.groups
            is_number = is_group and not any(isinstance(x, str) for x in column.cat.categories)
            columns.setdefault(str(name), list(column) if is_number else column)
    known_ids = {"firm_ids": spec.firm_ids if spec.owned else None, "product_ids": spec.product_ids}
    for ours, labels in known_ids.items():
        for name in () if labels is None else (ours, str(spec.columns.get(ours, ours))):
            columns.setdefault(name, labels)
    return from_frame("saved products", pd.DataFrame(columns))


def _identified(
    spec: Specification, effects: Effects, weights: np.ndarray, names: list[str]
) -> np.ndarray:
    """A mask of the weighted sums of the first factor's effects that the data identify."""
    error = weights @ effects.ambiguities()[0]
    identified = np.abs(error) < AMBIGUOUS * np.linalg.norm(weights, axis=1)
    if identified.all():
        return identified
    message = (
        f"The data do not identify the mean taste for {listing(np.array(names)[~identified])}: "
        f"among the effects {spec.absorb['demand']!r}, another factor could hold any part of it."
    )
    if not identified.any():
        raise InputError(
            f"{message} Absorb fewer factors, or compare within the groups that the factors share "
            "by adding their dummies to the formula, as in '+ C(firm_ids)'."
        )
    warn(f"{message} Those rows are NaN, and the others are sound.")
    return identified
