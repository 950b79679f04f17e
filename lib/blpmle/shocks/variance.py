"""Shocks whose log standard deviation is linear in some columns.

Any persistence is that of the shocks over their standard deviations.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from blpmle.core.distributions.component import Component, Conditional
from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array
from blpmle.errors import InputError, listing, warn
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.formulas.endogeneity import Outcomes
from blpmle.inputs.formulas.identification import refuse_outcomes
from blpmle.inputs.specification import Specification, term_of
from blpmle.options.model import by_equation

SHOCKS = {"demand": "xi", "cost": "u"}
FEWEST_ROWS = 5  # apart from a column's most common value. With fewer, their spread can collapse
_EXOGENOUS = "Prices respond to the shocks, so they cannot set their spread."


class Spread(Component):
    """Its coordinates are the slopes on the standardised columns."""

    stem, option, title = "log_sd", "`variance`", "of varying spread"

    def __init__(self, columns: pd.DataFrame) -> None:
        self.names, x = list(columns), columns.to_numpy()
        self._units, self.kinds = x.std(0), np.unique(x, axis=0, return_inverse=True)[1].ravel()
        sides = [[name.startswith(f"log_sd[{e},") for e in SHOCKS.values()] for name in self.names]
        self._x = ((x - x.mean(0)) / self._units)[..., None] * np.array(sides)  # (N, L, 2)

    @classmethod
    def read(cls, spec: Specification, options: Mapping[str, Any]) -> Self | None:
        return None if (columns := options.get("variance")) is None else cls(columns)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates / self._units

    def coordinates(self, values: Array) -> Array:
        return values * self._units

    def shape(self, coordinates: np.ndarray, law: Conditional) -> Conditional:
        now, then = (
            np.exp(np.tensordot(coordinates[..., 0, :], self._x[rows], (-1, 1)))
            for rows in (law.rows, law.earlier)
        )
        scale = law.scale * now[..., None] * now[..., None, :]
        return law._replace(scale=scale, decay=law.decay * now / then)


def read_variance(spec: Specification, variance: Any) -> pd.DataFrame:
    """A column for each parameter, under its name. One formula is for both shocks."""
    texts = dict.fromkeys(SHOCKS, variance) if isinstance(variance, str) else variance
    found = {}
    for side, text in by_equation(texts, "variance").items():
        columns = _columns(spec, text)
        if not columns:
            raise InputError(f"The variance formula {text!r} has no term but the constant.")
        values = np.column_stack([np.ones(len(spec.index)), *columns.values()])
        if not (used := screen(values, 1)[1:]).all():
            raise InputError(
                f"In the variance formula {text!r}, {listing(np.array(list(columns))[~used])} adds "
                "nothing to the constant and the earlier terms. Remove it."
            )
        for name, x in columns.items():
            if (rows := len(x) - np.unique(x, return_counts=True)[1].max()) < FEWEST_ROWS:
                raise InputError(
                    f"The term {name} of the variance formula sets only {rows} rows apart, which "
                    f"is too few to measure their spread; that needs {FEWEST_ROWS}."
                )
            found[f"log_sd[{SHOCKS[side]}, {name}]"] = x
    if not found:
        raise InputError("`variance` names no formula. Give one for 'demand' or for 'cost'.")
    return pd.DataFrame(found)


def regressors(spec: Specification) -> dict[str, Array]:
    names = map(term_of, spec.demand_names + spec.cost_names)
    columns = dict(zip(names, np.c_[spec.sample.demand, spec.sample.cost].T, strict=True))
    return {name: x for name, x in columns.items() if name != INTERCEPT}


def _columns(spec: Specification, text: Any) -> dict[str, Array]:
    if not isinstance(text, str):
        raise InputError(f"`variance` must be a formula such as 'x + log(w)', not {text!r}.")
    if (table := spec.table) is None:
        known, terms = regressors(spec), [term.strip() for term in text.split("+")]
        if unknown := [term for term in terms if term not in (*known, "1")]:
            raise InputError(
                f"A saved fit keeps only its regressors, and `variance` has {listing(unknown)}. "
                "Build the Model again."
            )
        return {term: known[term] for term in terms if term != "1"}
    sales = {at for name in ("shares", "quantities") if (at := table.find(name)) is not None}
    given: Any = {"price": table.find("prices"), "outcomes": sales, "no_price": _EXOGENOUS}
    notes: list[str] = []
    formula = Formula(text, table, "variance", notes, **given, constant=True)
    design, sample = formula.design().without(INTERCEPT), spec.sample
    refuse_outcomes({formula: design}, Outcomes(sample.market, sample.shares, sample.prices))
    warn(*(note for note in notes if note not in spec.warnings))
    return design.by_name()
