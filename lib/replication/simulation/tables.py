"""The study's tables, and the numbers that the paper's prose quotes.

Throughout, `comparison` and `counts` are the results of the functions of those names in `summary`.
"""

import pandas as pd

from replication.publishing.formats import Latex, number, percent
from replication.publishing.tables import Row, Section, Span, Table
from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.labels import ESTIMATORS, PARAMETERS, STATISTICS
from replication.simulation.summary import UNUSABLE_STD_ERROR, mean_peaks

# The estimators for which the paper prints values.
PRINTED = ("gmm", "mle_published")
# Each parameter's part in the name of a quoted number.
PARAMETER_KEYS = {"alpha": "alpha", "sigma[x]": "sigma_x", "sigma[prices]": "sigma_p"}
# The header of a table with a column for each estimator, and one for each printed value.
HEADER: list[Row] = [
    ["", Span("GMM", 3), Span("Maximum likelihood", 3)],
    ["", "Original", "Replicated", "Optimal", "Original", "Replicated", "Corrected"],
]

_UNUSABLE_NOTE = (
    " A standard error is unusable if it does not exist or, for GMM's σ on price, is "
    f"{UNUSABLE_STD_ERROR:,} or more."
)
# What the notes of a statistic's table add.
EXTRA_NOTES = {
    "mean_std_error": _UNUSABLE_NOTE + " Those are left out.",
    "coverage": _UNUSABLE_NOTE + " Those replications count as not covering.",
}


def statistic_table(comparison: pd.DataFrame, statistic: str) -> Table:
    """One of the paper's four tables, with our values beside the printed ones."""
    cells = comparison.loc[statistic].sort_index()
    body: list[Row | Section] = []
    for parameter, symbol in PARAMETERS.items():
        body.append(Section(Latex(f"{symbol} (true value {TRUTH[parameter]:g})")))
        for name, scenario in SCENARIOS.items():
            row = [scenario.label]
            for estimator in ESTIMATORS:
                cell = cells.loc[name, estimator, parameter]
                if estimator in PRINTED:
                    row.append(number(cell["printed"]) + _dagger(cell))
                row.append(f"{number(cell['value'], 3)} ({number(cell['mc_error'], 3)})")
            body.append(row)
    notes = (
        f"{comparison['fits'].max():,} replications a scenario, with Monte Carlo errors in "
        f"parentheses. {_dagger_note(comparison)}"
    )
    notes += EXTRA_NOTES.get(statistic, "")
    return Table(HEADER, body, notes, align="llrrlrr")


def alpha_table(comparison: pd.DataFrame) -> Table:
    """The price coefficient's RMSE and coverage, which summarise the four tables."""
    cells = comparison.xs("alpha", level="parameter").sort_index()
    body: list[Row | Section] = []
    for statistic in ("rmse", "coverage"):
        body.append(Section(STATISTICS[statistic]))
        for name, scenario in SCENARIOS.items():
            row = [scenario.label]
            for estimator in ESTIMATORS:
                cell = cells.loc[statistic, name, estimator]
                if estimator in PRINTED:
                    row.append(_dagger(cell) + number(cell["printed"]))
                row.append(number(cell["value"]))
            body.append(row)
    notes = f"The true α is 1, and coverage is of 95% intervals. {_dagger_note(comparison)}"
    return Table(HEADER, body, notes)


def _dagger(cell: pd.Series) -> str:
    return "†" if cell["miss"] else ""


def _dagger_note(comparison: pd.DataFrame) -> str:
    if not comparison["judged"].any():
        return "The replications are too few to judge the original values by."
    return "† marks an original value that ours misses by over three of our Monte Carlo errors."


def counts_table(counts: pd.DataFrame) -> Table:
    """By scenario and estimator, the fits that failed, ended at zero or have no standard error."""
    kinds = {"failed": "Fail", "boundary": "Zero", "unusable": "No s.e."}
    body = []
    for name, scenario in SCENARIOS.items():
        row = [scenario.label]
        for estimator in ESTIMATORS:
            row += [number(counts.loc[(name, estimator), kind], 0) for kind in kinds]
        body.append(row)
    header: list[Row] = [
        ["", *(Span(label, len(kinds)) for label in ESTIMATORS.values())],
        ["", *list(kinds.values()) * len(ESTIMATORS)],
    ]
    notes = (
        f"Fits out of {counts['fits'].max():,}. Fail: gradient or curvature does not show "
        "an optimum. Zero: a σ is estimated at zero. No s.e.: a standard error is unusable. The "
        "columns overlap. Every estimate enters the bias and the RMSE, but optimal GMM has none "
        f"in {counts['missing'].sum():,} of its failures, where its instruments need an "
        "equilibrium that was not found."
    )
    return Table(header, body, notes)


def numbers(comparison: pd.DataFrame, counts: pd.DataFrame) -> dict[str, str]:
    """The study's numbers as text, for the paper's prose.

    Args:
        comparison: The statistics of each cell.
        counts: The numbers of fits with each kind of problem.

    Returns:
        Each cell under the name sim.STATISTIC.SCENARIO.ESTIMATOR.PARAMETER, and a few totals.
    """
    quoted = {}
    for (statistic, scenario, estimator, parameter), value in comparison["value"].items():
        name = f"sim.{statistic}.{scenario}.{estimator}.{PARAMETER_KEYS[parameter]}"
        quoted[name] = percent(value) if statistic.startswith("coverage") else number(value)
    return quoted | {
        "sim.replications": number(counts["fits"].max(), 0),
        "sim.fits": number(counts["fits"].sum(), 0),
        "sim.failed": number(counts["failed"].sum(), 0),
    }


def likelihood_numbers(curves: pd.DataFrame) -> dict[str, str]:
    """Where the correct likelihood and its covariance term peak, as text for the prose."""
    peaks = mean_peaks(curves).loc["mle"]
    return {
        "sim.peak.replications": number(curves["replication"].nunique(), 0),
        "sim.peak.likelihood": number(peaks["log_likelihood"]),
        "sim.peak.covariance": number(peaks["covariance_term"]),
    }
