"""Entries for the paper's main claims. Each is a statistic, and a rule that it must meet.

The statistic is computed from the printed tables, from our replication of the published
likelihood, which decides the verdict, and from the correct likelihood, which the note reports.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from replication.ledger.entries import REPRODUCED, Entry, Run, judged
from replication.publishing.formats import number, percent
from replication.simulation.design import TRUTH
from replication.simulation.summary import mean_peaks, with_errors

SECTION = "Main claims"
CORRECT = ["no_covariance", "low_covariance", "high_covariance"]
LAPLACE = ["laplace_no_covariance", "laplace_low_covariance"]
GMM_COLUMNS = {"blp_1995": "BLP", "gmm_ags": "AGS", "gmm_optimal": "CG"}

Measure = Callable[[pd.Series, str], float]  # of the simulation statistics and an MLE's name


@dataclass(frozen=True)
class Claim:
    item: str
    measure: Measure
    low: float
    high: float
    show: Callable[[float], str] = percent

    def rule(self) -> str:
        if np.isinf(self.high):
            return f"≥ {self.show(self.low)}"
        if np.isinf(self.low):
            return f"≤ {self.show(self.high)}"
        return f"{self.show(self.low)}–{self.show(self.high)}"


def _cells(values: pd.Series, statistic: str, scenarios: list[str], estimator: str) -> pd.Series:
    return values.xs((statistic, estimator), level=(0, 2)).loc[scenarios].sort_index()


def _wins(statistic: str, scenarios: list[str], rival: str = "gmm") -> Measure:
    """The share of cells in which the MLE's statistic is smaller in size than GMM's."""

    def measure(values: pd.Series, mle: str) -> float:
        ours, gmm = (_cells(values, statistic, scenarios, name).abs() for name in (mle, rival))
        return float((ours < gmm).mean() if gmm.notna().all() else np.nan)

    return measure


def _coverage(estimator: str | None) -> Measure:
    return lambda values, mle: _cells(values, "coverage", CORRECT, estimator or mle).mean()


def _supply_rmse_ratio(values: pd.Series, mle: str) -> float:
    ours, gmm = (values["rmse", "supply_misspecified", name, "alpha"] for name in (mle, "gmm"))
    return float(ours / gmm)


SIMULATION_CLAIMS = (
    Claim(
        "Correct models: MLE has the lower RMSE (share of cells)",
        _wins("rmse", CORRECT),
        0.75,
        np.inf,
    ),
    Claim(
        "The same against best practice, with optimal instruments",
        _wins("rmse", CORRECT, "gmm_optimal"),
        0.75,
        np.inf,
    ),
    Claim(
        "Correct models: MLE has the lower bias (share of cells)",
        _wins("bias", CORRECT),
        0.5,
        np.inf,
    ),
    Claim(
        "Correct models: MLE has the lower s.e. (share of cells)",
        _wins("mean_std_error", CORRECT),
        0.75,
        np.inf,
    ),
    Claim("Correct models: MLE's mean coverage is near 95%", _coverage(None), 0.9, 0.98),
    Claim("Correct models: GMM's mean coverage is too low", _coverage("gmm"), -np.inf, 0.9),
    Claim(
        "Laplace errors: MLE has the lower RMSE (share of cells)",
        _wins("rmse", LAPLACE),
        0.75,
        np.inf,
    ),
    Claim(
        "Wrong ownership: MLE has the lower RMSE (share of cells)",
        _wins("rmse", ["ownership_misspecified"]),
        0.75,
        np.inf,
    ),
    Claim(
        "Wrong costs: MLE is worse (RMSE of α over GMM's)", _supply_rmse_ratio, 1, np.inf, number
    ),
    Claim(
        "Wrong costs: MLE's coverage of α collapses",
        lambda values, mle: values["coverage", "supply_misspecified", mle, "alpha"],
        -np.inf,
        0.1,
    ),
)


def simulation(run: Run) -> Iterator[Entry]:
    printed, ours = run.comparison["printed"], run.comparison["value"]
    for claim in SIMULATION_CLAIMS:
        published, correct = (claim.measure(ours, mle) for mle in ("mle_published", "mle"))
        yield Entry(
            SECTION,
            claim.item,
            claim.show(claim.measure(printed, "mle_published")),
            claim.show(published),
            claim.rule(),
            judged(claim.low <= published <= claim.high, run.complete),
            "simulation.csv",
            _with_correct(claim.show(correct), claim.low <= correct <= claim.high, run.complete),
        )

    rows = with_errors(run.simulation).query(
        "estimator == 'gmm' and parameter == 'sigma[prices]' and scenario != 'log_costs'"
    )
    share = 1 - rows["usable"].mean()
    verdict = judged(0.05 <= share <= 0.15, run.complete)
    item = "About a tenth of GMM's errors for σ[prices] are unusable"
    same = _with_correct(percent(share), verdict == REPRODUCED, run.complete)  # it is about GMM
    yield Entry(SECTION, item, "10%", percent(share), "5%–15%", verdict, "simulation.csv", same)

    fits = run.read("simulation_fits.csv").query("scenario in @CORRECT[:2]")
    misses = fits.groupby("estimator")["elasticity_absolute_bias"].mean()
    ratios = misses / misses["gmm"]
    yield Entry(
        SECTION,
        "MLE's elasticities are nearer the truth (error over GMM's)",
        "figure",
        number(ratios["mle_published"]),
        "≤ 1.00",
        judged(ratios["mle_published"] <= 1, run.complete),
        "simulation_fits.csv",
        _with_correct(number(ratios["mle"]), ratios["mle"] <= 1, run.complete),
    )

    peaks = mean_peaks(run.read("simulation_likelihood.csv"))["covariance_term"]
    below = peaks < TRUTH["sigma[x]"]
    yield Entry(
        SECTION,
        "Without the Jacobian, σ[x] is too low (mean peak)",
        "figure",
        number(peaks["mle_published"]),
        f"under {TRUTH['sigma[x]']:g}",
        judged(below["mle_published"], run.complete),
        "simulation_likelihood.csv",
        _with_correct(number(peaks["mle"]), below["mle"], run.complete),
    )


def automobile(run: Run) -> Iterator[Entry]:
    """The paper's comparisons are with the printed GMM columns, and so are these."""
    printed, ours = run.printed_automobile, run.automobile
    rivals = printed.loc[list(GMM_COLUMNS)]
    alphas = rivals["estimate"].xs("alpha", level="parameter")
    smallest = rivals["std_error"].groupby("parameter").min()

    def nearest(table: pd.DataFrame, mle: str) -> str:
        return GMM_COLUMNS[(alphas - table.loc[(mle, "alpha"), "estimate"]).abs().idxmin()]

    def distance(table: pd.DataFrame, mle: str) -> float:
        return float(abs(table.loc[(mle, "alpha"), "estimate"] / alphas.mean() - 1))

    def ratios(table: pd.DataFrame, mle: str) -> pd.Series:
        return table.loc[mle, "std_error"] / smallest[smallest > 0]

    def precision(table: pd.DataFrame, mle: str) -> float:
        return float(ratios(table, mle).median())

    def nonlinear_precision(table: pd.DataFrame, mle: str) -> float:
        return float(ratios(table, mle).filter(regex="^(alpha|sigma)").median())

    yield Entry(
        SECTION,
        "Automobiles: α is closest to CG's",
        nearest(printed, "mle_published"),
        nearest(ours, "mle_published"),
        "CG",
        judged(nearest(ours, "mle_published") == "CG"),
        "automobile.csv",
        _with_correct(nearest(ours, "mle"), nearest(ours, "mle") == "CG"),
    )
    for item, measure, limit in [
        ("Automobiles: α is like GMM's (gap from their mean)", distance, 0.1),
        ("Automobiles: s.e. are a quarter of GMM's (median, α and σ)", nonlinear_precision, 0.35),
        ("Automobiles: s.e. are a quarter of GMM's (median, all)", precision, 0.35),
    ]:
        theirs, value = (measure(table, "mle_published") for table in (printed, ours))
        yield Entry(
            SECTION,
            item,
            percent(theirs),
            percent(value),
            f"≤ {percent(limit)}",
            judged(value <= limit),
            "automobile.csv",
            _with_correct(percent(measure(ours, "mle")), measure(ours, "mle") <= limit),
        )

    footnote = run.read("automobile_footnote.csv").set_index(["estimator", "parameter"])
    air = footnote.loc[("mle_published", "sigma[air]"), "estimate"]
    item = "Automobiles: σ[air] is zero without symmetric draws"
    verdict = judged(abs(air) <= 0.002)
    yield Entry(SECTION, item, "0", number(air, 3), "0.002", verdict, "automobile_footnote.csv")


def tally(entries: pd.DataFrame) -> dict[str, int]:
    """The claims, and those that hold; then the same for those put to the correct likelihood."""
    rows = entries[entries["section"] == SECTION]
    notes = rows["note"].fillna("")
    return {
        "stated": len(rows),
        "published": int((rows["verdict"] == REPRODUCED).sum()),
        "asked": int((notes != "").sum()),
        "correct": int(notes.str.endswith("holds").sum()),
    }


def _with_correct(value: str, holds: bool, complete: bool = True) -> str:
    return f"{value}, {'holds' if holds else 'fails'}" if complete else value
