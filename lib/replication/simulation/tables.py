"""The study's tables, and the numbers that the paper's prose quotes."""

import pandas as pd

from replication.publishing.formats import Latex, number, percent
from replication.publishing.tables import Row, Section, Span, Table
from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.labels import ESTIMATORS, PARAMETERS, STATISTICS
from replication.simulation.summary import UNUSABLE, mean_peaks, printed_statistics, statistics

PRINTED = ("gmm", "mle_published")
SHORT = {"alpha": "alpha", "sigma[x]": "sigma_x", "sigma[prices]": "sigma_p"}
USABLE_ONLY = (
    " As in the paper, a GMM standard error of the price coefficient's σ is left out when it is "
    f"{UNUSABLE:,} or more. So is any standard error that does not exist."
)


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
                    row.append(number(cell["printed"]) + "†" * bool(cell["miss"]))
                row.append(f"{number(cell['value'], 3)} ({number(cell['mc_error'], 3)})")
            body.append(row)
    header: list[Row] = [
        ["", *(Span(label, 1 + (name in PRINTED)) for name, label in ESTIMATORS.items())],
        ["", "Printed", "Ours", "Ours", "Printed", "Ours", "Ours"],
    ]
    notes = (
        f"{comparison['fits'].max():,} replications a scenario, with Monte Carlo errors in "
        "parentheses. † marks a printed value that is more than three of them, plus rounding, from "
        "ours."
    )
    if statistic in ("mean_std_error", "coverage"):
        notes += USABLE_ONLY
    return Table(header, body, notes, align="llrrlrr")


def counts_table(counts: pd.DataFrame) -> Table:
    kinds = {"failed": "Fail", "boundary": "Zero", "unusable": "No s.e."}
    body = [
        [
            scenario.label,
            *(number(counts.loc[(name, e), kind], 0) for e in ESTIMATORS for kind in kinds),
        ]
        for name, scenario in SCENARIOS.items()
    ]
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


def numbers(comparison: pd.DataFrame, counts: pd.DataFrame, fits: pd.DataFrame) -> dict[str, str]:
    """Named sim.STATISTIC.SCENARIO.ESTIMATOR.PARAMETER, with a few totals."""
    quoted = {
        f"sim.{statistic}.{scenario}.{estimator}.{SHORT[parameter]}": (
            percent(value) if statistic == "coverage" else number(value)
        )
        for (statistic, scenario, estimator, parameter), value in comparison["value"].items()
    }
    by_estimator = counts.groupby("estimator").sum()
    for estimator, row in by_estimator.iterrows():
        quoted[f"sim.failed.{estimator}"] = number(row["failed"], 0)
        quoted[f"sim.boundary.{estimator}"] = percent(row["boundary"] / row["fits"])
        quoted[f"sim.unusable.{estimator}"] = percent(row["unusable"] / row["fits"], 1)
    elasticities = fits.groupby(["scenario", "estimator"])["elasticity_absolute_bias"].mean()
    for (scenario, estimator), value in elasticities.items():
        quoted[f"sim.elasticity.{scenario}.{estimator}"] = number(value)
    printed = comparison["printed"].notna().sum()
    return quoted | {
        "sim.replications": number(counts["fits"].max(), 0),
        "sim.fits": number(counts["fits"].sum(), 0),
        "sim.failed": number(counts["failed"].sum(), 0),
        "sim.no_estimate": number(counts["missing"].sum(), 0),
        "sim.cells": number(printed, 0),
        "sim.missed": number(comparison["miss"].sum(), 0),
        "sim.matched": number(printed - comparison["miss"].sum(), 0),
    }


def likelihood_numbers(curves: pd.DataFrame) -> dict[str, str]:
    peaks = mean_peaks(curves).loc["mle"]
    return {
        "sim.peak.replications": number(curves["replication"].nunique(), 0),
        "sim.peak.likelihood": number(peaks["log_likelihood"]),
        "sim.peak.covariance": number(peaks["covariance_term"]),
    }


def instruments_table(varied: pd.DataFrame) -> Table:
    """GMM's statistics for α and σ_x under each set of instruments, and the printed ones."""
    cells = [(statistic, name) for name in ("alpha", "sigma[x]") for statistic in STATISTICS]
    scenario = varied["scenario"].iloc[0]

    def row(label: str, moments: str, values: pd.Series) -> Row:
        return [label, moments, *(number(values[s, scenario, "gmm", name]) for s, name in cells)]

    body = [
        row(variant, number(rows["moments"].median(), 0), statistics(rows)["value"])
        for variant, rows in varied.groupby("variant", sort=False)
    ]
    header: list[Row] = [
        ["", "", *(Span(PARAMETERS[name], len(STATISTICS)) for name in ("alpha", "sigma[x]"))],
        ["Instruments", "Moments", *["RMSE", "Bias", "S.e.", "Cover"] * 2],
    ]
    notes = (
        f"Two-step GMM on the first {varied['replication'].nunique():,} data sets with no "
        "covariance. Each variant adds to the instruments of the first row, on both sides."
    )
    return Table(header, [*body, Section(), row("Printed", "", printed_statistics())], notes)


def instruments_numbers(varied: pd.DataFrame) -> dict[str, str]:
    """The mean standard error of α under our instruments, and the least under any."""
    errors = (
        varied[varied["parameter"] == "alpha"].groupby("variant", sort=False)["std_error"].mean()
    )
    return {
        "sim.instruments.ours": number(errors.iloc[0]),
        "sim.instruments.least": number(errors.min()),
    }
