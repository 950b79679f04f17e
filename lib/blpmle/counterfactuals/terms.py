"""The formulas' columns in changed rows, and whether the fit knows what those rows are worth."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from blpmle.core.layout import STORAGE_ERROR, Array, Codes, Sample
from blpmle.counterfactuals.values import group_codes
from blpmle.inference.effects import SIDES
from blpmle.inputs.formulas.revaluing import Column, revalued
from blpmle.inputs.reading import ids
from blpmle.inputs.specification import Specification, term_of
from blpmle.parameters.conduct import Conduct, read_marks

Columns = dict[str, Column]  # by the column's name

# Two versions of a column are the same if they differ by less than this fraction of its size.
ROUNDING_MARGIN = 10 * STORAGE_ERROR


def formula_roles(spec: Specification) -> list[str]:
    """The keys of `spec.variables` that belong to formulas, and not to groups of rows."""
    return [role for role in spec.variables if role != "absorb" and role not in spec.groups]


def inputs_of(spec: Specification, role: str) -> list[str]:
    """The variables of a role that a user sets, which are all but the prices and sales."""
    return [str(name) for name in spec.variables[role] if not spec.is_outcome(str(name))]


def columns_at(
    spec: Specification, role: str, rows: pd.DataFrame, new: Collection[str], option: str
) -> Columns:
    """A formula's columns in the fitted rows and, if they read a `new` variable, in other rows.

    Args:
        spec: the fitted model.
        role: the formula's key in `spec.variables`, such as "demand".
        rows: the formula's variables in the other rows.
        new: the variables whose values there are new.
        option: the argument that gave those values, for messages.
    """
    if not inputs_of(spec, role):
        return {}
    return revalued(
        spec.formula(role),
        spec.variables[role],
        rows,
        inputs=inputs_of(spec, role),
        new=new,
        constant=role in spec.absorb,
        trusted=spec.table is not None,
        option=option,
    )


def groups_at(spec: Specification, kind: str, rows: pd.DataFrame) -> Codes:
    """The nests, subnests or marks of conduct that these values of their columns give."""
    if kind == Conduct.kind:
        labels = [str(ids.label(row)) for row in rows.itertuples(index=False)]
        return read_marks(spec.groups[kind], labels)
    return group_codes(spec.sample.groups[kind], spec.variables[kind], rows)


def estimated_terms(spec: Specification, side: int) -> list[str]:
    """The names of an equation's regressors."""
    return list(map(term_of, (spec.demand_names, spec.cost_names)[side]))


def unestimated(spec: Specification, side: int, columns: Mapping[str, Columns]) -> Columns:
    """The columns that could shift an equation, but have no coefficient in it.

    They are those that were dropped from its formula and, for demand, the characteristics of any
    random tastes that it lacks.
    """
    found = dict(columns.get(SIDES[side], {}))
    if SIDES[side] == "demand":
        for role in columns.keys() - SIDES:
            found |= {name: x for name, x in columns[role].items() if x.changed is not None}
    estimated = set(estimated_terms(spec, side))
    return {name: column for name, column in found.items() if name not in estimated}


def aliases(sample: Sample, side: int, columns: Array) -> tuple[np.ndarray, Array]:
    """Which columns an equation's regressors and effects reproduce exactly, and how.

    Such a column's own coefficient is hidden in theirs. A changed row is then identified only if
    it keeps the relation, and so is an estimable function.

    Args:
        sample: the fitted data.
        side: 0 for demand, or 1 for costs.
        columns: their values in the fitted rows, with shape (rows, columns).

    Returns:
        A mask of those columns, and their coefficients on the regressors.
    """
    effects = sample.effects[side]
    regressors = effects.absorb((sample.demand, sample.cost)[side])
    scales = np.linalg.norm(regressors, axis=0)
    left = effects.absorb(columns)
    coefficients = np.linalg.lstsq(regressors / scales, left, rcond=None)[0] / scales[:, None]
    misfit = np.linalg.norm(left - regressors @ coefficients, axis=0)
    return misfit <= STORAGE_ERROR * np.linalg.norm(columns, axis=0), coefficients


def differ(first: Array, second: Array, fitted: Array) -> np.ndarray:
    """Where two versions of some columns differ by more than rounding at their fitted size."""
    return np.abs(first - second) > ROUNDING_MARGIN * np.abs(fitted).max(0)
