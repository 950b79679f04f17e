"""Heteroskedastic shocks, whose log standard deviations are linear in some columns.

The shocks' correlation stays constant. With persistence, what persists is each shock divided by
its standard deviation.
"""

from typing import Any, Self

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array
from blpmle.errors import InputError, Notice, listing, warn
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.formulas.endogeneity import Outcomes
from blpmle.inputs.formulas.identification import refuse_outcomes
from blpmle.inputs.specification import Specification, term_of
from blpmle.inputs.tables import sales_columns
from blpmle.options.model import by_equation
from blpmle.options.settings import Settings
from blpmle.shocks.base import ShockComponent

# The name of each equation's shock.
SHOCK_NAMES = {"demand": "xi", "cost": "u"}
# At least this many rows must differ from a column's most common value. With fewer, those rows can
# be fitted almost exactly, and their variance then collapses to zero.
FEWEST_DISTINCT_ROWS = 5


class Heteroskedasticity(ShockComponent):
    """Slopes of the shocks' log standard deviations.

    The coordinates are the slopes on the columns once those are centred and scaled to a unit
    variance. So Σ is the scale matrix at the columns' means.

    Args:
        columns: a column for each slope, under a name such as "log_sd[xi, x]".
    """

    stem = "log_sd"
    option = "`variance`"
    title = "heteroskedastic"

    def __init__(self, columns: pd.DataFrame) -> None:
        self.names = list(columns)
        values = columns.to_numpy()
        self._column_sds = values.std(0)
        standardised = (values - values.mean(0)) / self._column_sds

        design = np.zeros((len(values), 2, len(self.names)))
        for side, shock in enumerate(SHOCK_NAMES.values()):
            is_own = [name.startswith(f"{self.stem}[{shock},") for name in self.names]
            design[:, side, is_own] = standardised[:, is_own]
        self.log_sd_design = design

    @classmethod
    def read(cls, spec: Specification, settings: Settings) -> Self | None:
        columns = settings.variance_columns
        return None if columns is None else cls(columns)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates / self._column_sds

    def coordinates(self, values: Array) -> Array:
        return values * self._column_sds


def read_variance(spec: Specification, variance: Any) -> pd.DataFrame:
    """Evaluate the `variance` option of a fit.

    Args:
        spec: the model and its data.
        variance: one formula for both shocks, or a mapping from "demand" and "cost" to formulas.

    Returns:
        A table with a row for each product, and a column for each slope under the slope's name.

    Raises:
        InputError: if a formula cannot be read, or one of its slopes could not be estimated.
    """
    formulas = dict.fromkeys(SHOCK_NAMES, variance) if isinstance(variance, str) else variance
    formulas = by_equation(formulas, "variance")
    if not formulas:
        raise InputError("`variance` names no formula. Give one for 'demand' or for 'cost'.")

    columns_by_formula: dict[str, dict[str, Array]] = {}
    slopes = {}
    for side, text in formulas.items():
        if not isinstance(text, str):
            raise InputError(f"`variance` must be a formula such as 'x + log(w)', not {text!r}.")
        if text not in columns_by_formula:
            columns_by_formula[text] = _evaluate(spec, text)
            _require_estimable(text, columns_by_formula[text])
        for term, column in columns_by_formula[text].items():
            slopes[f"{Heteroskedasticity.stem}[{SHOCK_NAMES[side]}, {term}]"] = column
    return pd.DataFrame(slopes)


def regressors(spec: Specification) -> dict[str, Array]:
    """The regressors of both equations by their terms' names, without the constant."""
    terms = map(term_of, spec.demand_names + spec.cost_names)
    columns = np.hstack([spec.sample.demand, spec.sample.cost]).T
    return {term: column for term, column in zip(terms, columns, strict=True) if term != INTERCEPT}


def _evaluate(spec: Specification, text: str) -> dict[str, Array]:
    """The columns of one formula by name, without the constant."""
    table = spec.table
    if table is None:
        return _evaluate_on_regressors(spec, text)

    notices: list[Notice] = []
    formula = Formula(
        text,
        table,
        "variance",
        notices,
        price=table.find("prices"),
        outcomes=sales_columns(table),
        no_price="Prices respond to the shocks, so they cannot set the shocks' variance.",
        constant=True,
    )
    design = formula.design().without(INTERCEPT)
    sample = spec.sample
    refuse_outcomes({formula: design}, Outcomes(sample.market, sample.shares, sample.prices))
    warn(*(notice for notice in notices if notice not in spec.warnings))
    return design.by_name()


def _evaluate_on_regressors(spec: Specification, text: str) -> dict[str, Array]:
    """The same for the model of a loaded fit, which has its regressors but not its table."""
    known = regressors(spec)
    terms = [term.strip() for term in text.split("+") if term.strip() != "1"]
    unknown = [term for term in terms if term not in known]
    if unknown:
        raise InputError(
            f"A saved fit keeps only its regressors, and `variance` has {listing(unknown)}. "
            "Build the Model again."
        )
    return {term: known[term] for term in terms}


def _require_estimable(text: str, columns: dict[str, Array]) -> None:
    """Raise an InputError unless the data can measure a slope on each of a formula's columns."""
    if not columns:
        raise InputError(f"The variance formula {text!r} has no term but the constant.")

    values = np.column_stack(list(columns.values()))
    with_constant = np.column_stack([np.ones(len(values)), values])
    is_independent = screen(with_constant, 1)[1:]
    if not is_independent.all():
        redundant = np.array(list(columns))[~is_independent]
        raise InputError(
            f"In the variance formula {text!r}, {listing(redundant)} adds nothing to the constant "
            "and the earlier terms. Remove it."
        )

    for term, column in columns.items():
        _, counts = np.unique(column, return_counts=True)
        distinct_rows = len(column) - counts.max()
        if distinct_rows < FEWEST_DISTINCT_ROWS:
            raise InputError(
                f"The term {term} of the variance formula sets only {distinct_rows} rows apart, "
                "which is too few to measure their variance. That needs "
                f"{FEWEST_DISTINCT_ROWS} rows."
            )
