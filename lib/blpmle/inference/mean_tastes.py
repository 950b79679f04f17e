"""Mean tastes for characteristics that demand's fixed effects absorb, by minimum distance."""

from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import STORAGE_ERROR, Array, Codes, Effects, is_within
from blpmle.core.layout.effects import UNIDENTIFIED_ERROR
from blpmle.errors import InputError, Notice, listing, warn
from blpmle.inference.effects import effects_by_row
from blpmle.inference.intervals import wald
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

# A message names at most this many of a formula's terms.
MAX_TERMS_SHOWN = 8


def mean_tastes(spec: Specification, result: Result, formula: str, level: float) -> pd.DataFrame:
    """Regress demand's effects on characteristics, as in Nevo (2000), with equal weights.

    With a the G effects of one factor and X their groups' characteristics, the estimate is
    β = (X'X)⁻¹X'a. Its variance has two terms. One comes from what X leaves of a, by the jackknife.
    The other comes from the estimates behind a, by the delta method.

    Args:
        spec: The model and its data.
        result: The fit.
        formula: The characteristics, which must be constant within the groups of some factor.
        level: The intervals' coverage, such as 0.95.

    Returns:
        A table of intervals by name. A taste that the data do not identify has a row of NaN.

    Raises:
        InputError: If demand has no effects, if the formula varies within the groups or is
            collinear, or if the data identify none of its tastes.
    """
    absorbed = spec.sample.effects[0]
    if not absorbed:
        raise InputError("Demand has no absorbed effects, so its mean tastes are the betas.")
    design = Formula(formula, spec.table or _saved_products(spec), "mean tastes", []).design()
    found = _finest_constant_factor(absorbed, design)
    if found is None:
        raise InputError(
            f"The terms of {formula!r} must all be constant within the groups of one of demand's "
            f"effects, which are {spec.absorb['demand']!r}. A term that varies goes in `demand`."
        )
    groups, characteristics = found
    group_count, term_count = characteristics.shape
    if group_count <= term_count:
        terms = listing(design.names, MAX_TERMS_SHOWN)
        raise InputError(f"There are only {group_count} effects, for {terms}.")
    rank.refuse_collinear(design.names, characteristics, f"the mean tastes formula {formula!r}")

    # A factor whose groups are unions of these groups adds nothing to the model. It is left out, so
    # that it takes no part of the effects.
    other_factors = [codes for codes in absorbed.factors if not is_within(groups, codes)]
    effects = Effects([groups, *other_factors])
    weights: np.ndarray = np.linalg.pinv(characteristics)  # (X'X)⁻¹X'
    identified = _identified(spec, effects, weights, design.names)

    # The first column holds the effects, and the others their derivatives in the parameters.
    by_group = effects.values(effects_by_row(spec, result)[0])[0]
    estimates = weights @ by_group[:, 0]
    jacobian = weights @ by_group[:, 1:]
    residuals = by_group[:, 0] - characteristics @ estimates
    variances = _jackknife_variances(characteristics, weights, residuals)
    variances += np.sum(jacobian @ np.nan_to_num(result.covariance) * jacobian, axis=1)
    if np.isnan(result.covariance).all():
        variances[:] = np.nan

    names = pd.Index([f"beta[{name}]" for name in design.names])
    tastes = wald(estimates, np.sqrt(variances), level, names)
    tastes.loc[~identified] = np.nan
    return tastes


def _finest_constant_factor(effects: Effects, design: Design) -> tuple[Codes, Array] | None:
    """Find the factor with the most groups, among those within which every term is constant.

    Returns:
        Each row's group, and the terms' values with a row for each group. None if there is no such
        factor.
    """
    if not design.names:
        return None
    tolerances = STORAGE_ERROR * np.abs(design.values).max(axis=0)
    for factor in np.argsort(effects.sizes)[::-1]:
        groups = effects.factors[factor]
        _, first_rows = np.unique(groups, return_index=True)
        by_group = design.values[first_rows]
        if (np.abs(by_group[groups] - design.values) <= tolerances).all():
            return groups, by_group
    return None


def _jackknife_variances(characteristics: Array, weights: Array, residuals: Array) -> Array:
    """Compute Σ_g (w_g e_g / (1 − h_g))² for each coefficient, where h_g is a group's leverage.

    A group with a leverage of one is fitted exactly, so its error cannot be measured. The variance
    of a coefficient that puts weight on such a group is NaN.
    """
    leverages = np.sum(characteristics * weights.T, axis=1)
    measured = 1 - leverages > rank.TOLERANCE
    left_out_residuals = residuals[measured] / (1 - leverages[measured])
    variances = weights[:, measured] ** 2 @ left_out_residuals**2
    has_weight = np.abs(weights) > rank.TOLERANCE * np.abs(weights).max()
    variances[has_weight[:, ~measured].any(axis=1)] = np.nan
    return variances


def _identified(
    spec: Specification, effects: Effects, weights: Array, names: list[str]
) -> np.ndarray:
    """Mark the weighted sums of the first factor's effects that the data identify.

    It warns if some are not identified, and raises `InputError` if none is.
    """
    ambiguity = weights @ effects.ambiguities()[0]
    identified = np.abs(ambiguity) < UNIDENTIFIED_ERROR * np.linalg.norm(weights, axis=1)
    if identified.all():
        return identified
    problem = (
        f"The data do not identify the mean taste for {listing(np.array(names)[~identified])}: "
        f"among the effects {spec.absorb['demand']!r}, another factor could hold any part of it."
    )
    if not identified.any():
        raise InputError(
            f"{problem} Absorb fewer factors, or compare within the groups that the factors share "
            "by adding their dummies to the formula, as in '+ C(firm_ids)'."
        )
    advice = "Those rows are NaN, and the others are sound."
    warn(Notice("unidentified-mean-tastes", f"{problem} {advice}"))
    return identified


def _saved_products(spec: Specification) -> Table:
    """Rebuild a table of products from the columns that a saved fit keeps."""
    columns: dict[str, Any] = {}
    for role, frame in spec.variables.items():
        for name, column in frame.items():
            # A column that defines groups is kept as categories, even if it holds numbers.
            defines_groups = role == "absorb" or role in spec.groups
            holds_numbers = defines_groups and not any(
                isinstance(category, str) for category in column.cat.categories
            )
            columns.setdefault(str(name), list(column) if holds_numbers else column)

    id_columns = {"product_ids": spec.product_ids}
    if spec.owned:
        id_columns = {"firm_ids": spec.firm_ids, **id_columns}
    for standard_name, labels in id_columns.items():
        if labels is not None:
            users_name = str(spec.columns.get(standard_name, standard_name))
            columns.setdefault(standard_name, labels)
            columns.setdefault(users_name, labels)
    return from_frame("saved products", pd.DataFrame(columns))
