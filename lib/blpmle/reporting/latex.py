"""A fit as a LaTeX table."""

import re
from collections.abc import Iterable

import numpy as np

from blpmle.draws.sampling import ENOUGH
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import number, printable
from blpmle.reporting.summary import hansen_test, held_parameters, title
from blpmle.results.result import Result

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def tabular(spec: Specification, result: Result, digits: int) -> str:
    """Estimates, with standard errors in parentheses. It needs the booktabs package."""

    def figure(value: float) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", number(value, digits))
        return f"${text}$" if text else ""

    errors = [f"({figure(x)})" if x >= 0 else "" for x in np.sqrt(np.diag(result.covariance))]
    for k, word in held_parameters(spec, result).items():
        errors[k] = word
    columns: list[Iterable[str]] = [
        map(escape, result.names(spec)),
        map(figure, result.parameters),
        errors,
    ]
    if simulated := result.simulation_ratios.max() >= ENOUGH:
        columns.append(f"[{figure(x)}]" if x >= 0 else "" for x in result.simulation_errors)
    body = zip(*columns, strict=True)
    align, head, blank = ("r", r" & Sim.\ error", " &") if simulated else ("", "", "")
    totals = {"Products": str(len(spec.index)), "Markets": str(len(spec.market_ids))}
    for side, effects in zip(("demand", "cost"), spec.sample.effects, strict=True):
        if effects:
            totals[f"Effects in {side}"] = str(effects.count)
    if result.settings.method == "mle" and result.feasible:
        totals["Log-likelihood"] = figure(-result.best.value)
    if test := hansen_test(spec, result):
        totals[f"Hansen's $J$ ({test.df} d.f.)"] = figure(test.statistic)
    if not result.best.converged:
        totals["Converged"] = r"\textbf{no}"
    lines = [
        rf"\begin{{tabular}}{{lrr{align}}}",
        r"\toprule",
        rf"{escape(title(result))} & Estimate & Std.\ error{head} \\",
        r"\midrule",
        *(" & ".join(cells) + r" \\" for cells in body),
        r"\midrule",
        *(rf"{name} & {value} &{blank} \\" for name, value in totals.items()),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def escape(text: str) -> str:
    return printable(text).translate(_ESCAPES)
