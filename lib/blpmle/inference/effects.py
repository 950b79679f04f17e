"""The values of the absorbed effects, and the mean tastes that those of demand hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.core.layout import Array, Batch
from blpmle.core.market.terms import evaluate
from blpmle.core.search.objective import COST_FLOOR, price_units
from blpmle.errors import InputError, listing
from blpmle.estimation.result import Result
from blpmle.inference.intervals import wald
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import Formula
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import from_frame
from blpmle.inputs.specification import Specification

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
    terms = terms.transformed(batch, first, theta[None], COST_FLOOR * price_units(batch) * floored)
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


def effects_table(spec: Specification, result: Result) -> pd.DataFrame:
    require_factors(spec)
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
    effects, saved = (
        spec.sample.effects[0],
        pd.concat([pd.DataFrame(), *spec.variables.values()], axis=1),
    )
    if not effects:
        raise InputError("Demand has no absorbed effects, so its mean tastes are the betas.")
    table = spec.table or from_frame("saved products", saved.loc[:, ~saved.columns.duplicated()])
    design = Formula(text, table, "mean tastes", []).design()
    for k in np.argsort(effects.sizes).tolist()[::-1]:
        firsts = np.unique(codes := effects.factors[k], return_index=True)[1]
        if design.names and np.allclose((x := design.values[firsts])[codes], design.values):
            break
    else:
        raise InputError(
            f"The terms of {text!r} must all be constant within the groups of one of demand's "
            f"effects, which are {spec.absorb['demand']!r}. A term that varies goes in `demand`."
        )
    if len(x) <= x.shape[1]:
        raise InputError(f"There are only {len(x)} effects, for {listing(design.names, 8)}.")
    rank.refuse_collinear(design.names, x, f"the mean tastes formula {text!r}")
    values, weights = effects.values(effects_by_row(spec, result)[0], k)[k], np.linalg.pinv(x)
    estimates, slopes = np.hsplit(weights @ values, [1])
    spare = 1 - np.sum(x * weights.T, 1)
    shocks = (values[:, 0] - x @ estimates[:, 0]) / np.where(spare > rank.TOLERANCE, spare, np.nan)
    lone = (np.abs(weights) > rank.TOLERANCE * np.abs(weights).max()) @ np.isnan(shocks)
    variances = weights**2 @ np.nan_to_num(shocks) ** 2
    variances += np.sum(slopes @ np.nan_to_num(result.covariance) * slopes, 1)
    errors = np.where(lone | np.isnan(result.covariance).all(), np.nan, np.sqrt(variances))
    return wald(estimates[:, 0], errors, level, pd.Index([f"beta[{x}]" for x in design.names]))
