"""The rows of a table of fits, as data that each format then writes in its own way."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from blpmle.core.search.centring import Centring
from blpmle.fit.estimates_table import estimate_rows
from blpmle.inputs.specification import term_of
from blpmle.side_by_side.advice import Advice
from blpmle.side_by_side.column import Column

# A number, which is NaN if it is missing, some words, or the two ends of an interval.
Cell = float | str | tuple[float, float]

# How a row's numbers are written. A standard error is in parentheses, and a share is a percentage.
Style = Literal["estimate", "error", "statistic", "share", "p-value", "count"]

# The label of each kind of parameter. The term in its brackets takes the place of the braces.
LABELS = {
    "alpha": "Price sensitivity (alpha)",
    "sigma": "Taste dispersion: {}",
    "pi": "Taste shift: {}",
    "rho": "Nesting parameter: {}",
    "kappa": "Weight on rivals' profits",
    "markup_scale": "Scale on markups",
    "beta": "Utility: {}",
    "gamma": "Cost: {}",
    "ar": "Persistence: {}",
    "df": "Degrees of freedom",
    "log_sd": "Log std. dev. of shock: {}",
}


class Row(NamedTuple):
    """One row of the table.

    Attributes:
        key: its name in a DataFrame.
        label: its name in print.
        cells: its value for each fit.
        style: how its numbers are written.
    """

    key: str
    label: str
    cells: list[Cell]
    style: Style = "estimate"


def parameter_rows(columns: Sequence[Column]) -> list[Row]:
    """Give each parameter of any fit a row of estimates, and then a row of standard errors."""
    by_fit = [
        {row.name: row for row in estimate_rows(column.fit._spec, column.fit._result)}
        for column in columns
    ]
    kinds = list(LABELS)
    names = dict.fromkeys(name for rows in by_fit for name in rows)
    rows = []
    for name in sorted(names, key=lambda name: kinds.index(name.partition("[")[0])):
        found = [each.get(name) for each in by_fit]
        estimates: list[Cell] = [math.nan if row is None else row.estimate for row in found]
        errors: list[Cell] = [
            math.nan if row is None else row.held or row.std_error for row in found
        ]
        rows.append(Row(name, _label(name), estimates))
        rows.append(Row(f"std_error[{name}]", "", errors, "error"))
    return rows


def assumption_rows(columns: Sequence[Column], advice: Advice | None) -> list[Row]:
    """Say what each fit assumes and, if there is advice, whether the data reject that."""

    def row(key: str, label: str, value: Callable[[Column], Cell]) -> Row:
        return Row(key, label, [value(column) for column in columns])

    rows = [
        row(
            "exogenous_price", "Assumes exogenous price", lambda x: _yes(x.takes_price_as_exogenous)
        ),
        row("pricing", "Assumed pricing", lambda x: x.pricing),
        row("distribution", "Assumed distribution", lambda x: x.distribution),
    ]
    if any(column.fit._spec.form.log_price for column in columns):
        rows.insert(0, row("price_form", "Price in utility", lambda x: x.price_form))
    if any(column.effects != "none" for column in columns):
        rows.append(row("effects", "Fixed effects in demand", lambda x: x.effects))
    if advice is not None:
        verdicts = {
            name: "cannot tell" if is_rejected is None else _yes(is_rejected)
            for name, is_rejected in advice.rejected.items()
        }
        rows.append(row("rejected", "Rejected by the data", lambda x: verdicts[x.name]))
    return rows


def finding_rows(columns: Sequence[Column]) -> list[Row]:
    """Give what each fit implies, and the statistics by which to judge it."""

    def row(key: str, label: str, value: Callable[[Column], Cell | None], style: Style) -> Row:
        values = [value(column) if column.has_estimates else None for column in columns]
        return Row(key, label, [math.nan if each is None else each for each in values], style)

    has_demographics = any(Centring.of(column.fit._spec.sample).matters for column in columns)
    alpha = "average alpha" if has_demographics else "alpha"
    return [
        row("alpha_interval", f"95% interval for {alpha}", lambda x: x.alpha[1:], "statistic"),
        row("interval_kind", "Kind of interval", _kind_of_interval, "statistic"),
        row(
            "mean_elasticity", "Mean own-price elasticity", lambda x: x.mean_elasticity, "statistic"
        ),
        row("median_markup", "Median markup over price", lambda x: x.median_markup, "share"),
        row("negative_costs", "Share of negative costs", lambda x: x.negative_costs, "share"),
        row("instruments", "Excluded demand instruments", lambda x: x.instrument_count, "count"),
        row("effective_f", "Effective F", lambda x: x.effective_f, "statistic"),
        row("hansen_j", "Hansen's J", lambda x: x.hansen_j, "statistic"),
        row("hansen_p_value", "p-value of J", lambda x: x.hansen_p_value, "p-value"),
        row("log_likelihood", "Log-likelihood", lambda x: x.fit.log_likelihood, "statistic"),
        row("std_errors", "Standard errors", lambda x: x.standard_errors, "statistic"),
        row("rows", "Observations", lambda x: len(x.fit._spec.index), "count"),
        Row("converged", "Converged", ["yes" if x.fit.converged else "NO" for x in columns]),
    ]


def _label(name: str) -> str:
    template = LABELS[name.partition("[")[0]]
    term = term_of(name)
    if not term:
        return template.removesuffix(": {}")
    return template.format("constant" if term == "Intercept" else term)


def _kind_of_interval(column: Column) -> str:
    if column.robust is not None:
        if column.robust.rejects_moments or column.robust.rejects_estimate:
            return "robust, widened"
        return "robust, with gaps" if column.robust.has_gaps else "robust"
    return "" if math.isnan(column.alpha.lower) else "Wald"


def _yes(is_true: bool) -> str:
    return "yes" if is_true else "no"
