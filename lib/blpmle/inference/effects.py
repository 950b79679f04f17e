"""The values of the absorbed fixed effects, which estimation itself never forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from blpmle.core.layout import Array, Batch
from blpmle.core.layout.effects import UNIDENTIFIED_ERROR
from blpmle.core.market.implied import evaluate
from blpmle.errors import InputError, Notice, warn
from blpmle.inputs.reading import ids
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

# The two equations, in the order in which every array holds them.
SIDES = "demand", "cost"


def effects_by_row(spec: Specification, result: Result) -> Array:
    """Compute each row's sum of effects, and how the parameters move what the effects explain.

    Write an equation as y(θ) = X b + D a + e. Here y is mean utility, or marginal cost or its log,
    b is β or γ, D holds the dummies, and a holds their effects. The sum D a is y − X b − e.

    Args:
        spec: The model and its data.
        result: The fit.

    Returns:
        An array with shape (2, N, 1 + P), by equation and row. Its first column is D a. The others
        are the derivatives of y(θ) − X b in each parameter.
    """
    sample = spec.sample
    batch = Batch([replace(sample, survey=None)])
    only_sample = torch.tensor([0])
    theta = result.theta[None]
    implied = evaluate(batch, only_sample, torch.tensor(theta), torch.tensor(result.delta)[None])
    floor = torch.tensor([result.estimator.cost_floor(batch, result.costs)], dtype=torch.float64)
    implied = implied.transformed(batch, only_sample, theta, floor)

    parameter_count = len(result.parameters)
    rows = np.zeros((len(SIDES), len(spec.index), 1 + parameter_count))
    rows[..., : 1 + len(result.theta)] = implied.dependent[0].transpose(0, 1)
    linear_positions = spec.linear(np.arange(parameter_count, dtype=float))
    for side, regressors in enumerate((sample.demand, sample.cost)):
        positions = linear_positions[side].astype(int)
        rows[side, :, 0] -= regressors @ result.parameters[positions] + result.residuals[side]
        rows[side][:, 1 + positions] = -regressors
    return rows


def require_factors(spec: Specification) -> None:
    """Check that a model has absorbed effects, and knows the names of their groups.

    Raises:
        InputError: If it does not.
    """
    if not spec.absorb:
        raise InputError("This model has no `absorb`, so it has no effects.")
    if not spec.factors:
        raise InputError(
            "This fit was saved without the names of its effects. Build the Model again, and fit "
            "it from these estimates."
        )


def effects_by_product(spec: Specification, result: Result) -> pd.DataFrame:
    """Tabulate the sum of each row's effects.

    Args:
        spec: The model and its data.
        result: The fit.

    Returns:
        A table by row, with `demand_effect` and `cost_effect` for the equations that absorb any.
    """
    require_factors(spec)
    sums = effects_by_row(spec, result)[..., 0]
    columns = {
        f"{side}_effect": values
        for side, values in zip(SIDES, sums, strict=True)
        if side in spec.absorb
    }
    return pd.DataFrame(columns, spec.index)


def effects_by_group(spec: Specification, result: Result) -> pd.DataFrame:
    """Tabulate each group's effect, and warn if the data do not say how a row's sum is split.

    Args:
        spec: The model and its data.
        result: The fit.

    Returns:
        A table by `side`, `factor` and `group`, with the `effect` and the group's count of `rows`.
    """
    require_factors(spec)
    sums = effects_by_row(spec, result)[..., :1]
    records = []
    for side, effects, sums_of_side in zip(SIDES, spec.sample.effects, sums, strict=True):
        if not effects:
            continue
        if any(np.abs(change).max() > UNIDENTIFIED_ERROR for change in effects.ambiguities()):
            warn(
                Notice(
                    "ambiguous-effects",
                    f"The effects {spec.absorb[side]!r} of {side} overlap, or fall into groups "
                    "that no row links, so other values would fit just as well. Rely only on each "
                    "row's sum, which effects(by='product') gives, or absorb fewer factors.",
                )
            )
        factors = zip(
            spec.factors[side].items(), effects.factors, effects.values(sums_of_side), strict=True
        )
        for (factor, columns), codes, values in factors:
            _, first_rows, sizes = np.unique(codes, return_index=True, return_counts=True)
            keys = spec.variables["absorb"][columns].iloc[first_rows].itertuples(index=False)
            for key, value, size in zip(keys, values[:, 0], sizes, strict=True):
                group = ids.label(key if len(key) > 1 else key[0])
                records.append((side, factor, group, value, size))
    table = pd.DataFrame(records, columns=["side", "factor", "group", "effect", "rows"])
    return table.set_index(["side", "factor", "group"])
