"""A fit's table of estimates as data, and its version for a paper."""

import math
from typing import NamedTuple

from blpmle.inference.effects import SIDES
from blpmle.inference.parameter_intervals import parameter_intervals
from blpmle.inputs.specification import Specification
from blpmle.reporting.latex import Markup, math_number, tabular
from blpmle.results.result import Result

# The coverage of the intervals in a table of estimates.
LEVEL = 0.95


class EstimateRow(NamedTuple):
    """What a table says about one parameter, in any format. A number that is missing is NaN.

    Attributes:
        name: The parameter's name.
        estimate: Its estimate.
        std_error: Its standard error.
        lower: The lower end of its confidence interval.
        upper: The upper end.
        simulation_error: Its simulation error, if the fit has any that is large enough to show.
        held: "fixed" or "boundary" to show in place of the standard error, or else empty.
    """

    name: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    simulation_error: float
    held: str


def estimate_rows(spec: Specification, result: Result) -> list[EstimateRow]:
    """Describe each parameter of a fit.

    Args:
        spec: The model and its data.
        result: The fit.

    Returns:
        A row for each parameter, in the order of `Fit.estimates`.
    """
    table = parameter_intervals(spec, result, LEVEL)
    # Negligible simulation errors are measured only on request, so they must not be read here.
    shown = result.simulation_errors_matter
    table["simulation_error"] = result.simulation_errors if shown else math.nan
    held = dict.fromkeys(result.on_boundary(spec), "boundary")
    held |= dict.fromkeys(result.fixed_names(spec), "fixed")
    table["held"] = [held.get(name, "") for name in table.index]
    return [EstimateRow(*row) for row in table.itertuples()]


def latex_table(spec: Specification, result: Result, decimals: int) -> str:
    """Write the estimates for a paper, above the sample's size and the measures of fit.

    Args:
        spec: The model and its data.
        result: The fit.
        decimals: The least number of decimals in each number.

    Returns:
        A `tabular` environment, which needs the booktabs package.
    """
    header = [result.estimator.title, "Estimate", Markup(r"Std.\ error")]
    if result.simulation_errors_matter:
        header.append(Markup(r"Sim.\ error"))
    body = []
    for row in estimate_rows(spec, result):
        std_error = row.held or math_number(row.std_error, decimals, "({})")
        cells = [row.name, math_number(row.estimate, decimals), std_error]
        if result.simulation_errors_matter:
            cells.append(math_number(row.simulation_error, decimals, "[{}]"))
        body.append(cells)
    return tabular(header, [body, _latex_footer(spec, result, decimals)])


def _latex_footer(spec: Specification, result: Result, decimals: int) -> list[tuple[str, str]]:
    rows = [("Products", str(len(spec.index))), ("Markets", str(len(spec.market_ids)))]
    for side, effects in zip(SIDES, spec.sample.effects, strict=True):
        if effects:
            rows.append((f"Effects in {side}", str(effects.count)))
    log_likelihood = result.log_likelihood
    if log_likelihood is not None and result.feasible:
        label = "Log-likelihood, uncorrected" if result.uncorrected else "Log-likelihood"
        rows.append((label, math_number(log_likelihood, decimals)))
    hansen = result.estimator.hansen_test(spec, result)
    if hansen is not None:
        label = Markup(f"Hansen's $J$ ({hansen.df} d.f.)")
        rows.append((label, math_number(hansen.statistic, decimals)))
    if not result.best.converged:
        rows.append(("Converged", Markup(r"\textbf{no}")))
    return rows
