"""Entries for the paper's main claims. Each is a statistic, and a rule that it must meet.

The statistic is computed three times: from the printed tables; from our replication of the
published likelihood, which decides the verdict; and from the correct likelihood, which the entry's
note reports. The rules are our reading of the paper's words.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from replication.ledger.cells import ESTIMATE
from replication.ledger.entries import REPRODUCED, Entry, Run, judged
from replication.publishing.formats import number, percent
from replication.simulation.design import TRUTH
from replication.simulation.summary import mean_peaks, with_errors

SECTION = "Main claims"

# The simulated scenarios in which the estimated model is the true one.
CORRECT_SCENARIOS = ["no_covariance", "low_covariance", "high_covariance"]

# Those among them whose elasticities are compared with the truth.
ELASTICITY_SCENARIOS = ["no_covariance", "low_covariance"]

# The scenarios whose shocks have Laplace's distribution.
LAPLACE_SCENARIOS = ["laplace_no_covariance", "laplace_low_covariance"]

# The headings of the paper's columns of automobile estimates by GMM.
GMM_COLUMNS = {"blp_1995": "BLP", "gmm_ags": "AGS", "gmm_optimal": "CG"}

# An estimator is clearly the better if it wins at least this share of a table's cells.
CLEAR_MAJORITY = 0.75

# Computes a claim's statistic from a table of results and the name of a likelihood in that table.
Measure = Callable[[pd.Series | pd.DataFrame, str], float]


@dataclass(frozen=True)
class Claim:
    """A statistic that should lie in a range.

    Attributes:
        item: The claim in words.
        measure: Computes the statistic.
        low: The least value at which the claim holds.
        high: The greatest such value.
        show: Formats a value of the statistic.
    """

    item: str
    measure: Measure
    low: float = -np.inf
    high: float = np.inf
    show: Callable[[float], str] = percent

    def holds(self, value: float) -> bool:
        """Whether a value of the statistic is in the range. NaN is not."""
        return self.low <= value <= self.high

    def rule(self) -> str:
        """Write the range as the ledger shows it, such as "≥ 75%"."""
        if np.isinf(self.high):
            return f"≥ {self.show(self.low)}"
        if np.isinf(self.low):
            return f"≤ {self.show(self.high)}"
        return f"{self.show(self.low)}–{self.show(self.high)}"

    def entry(
        self, printed: str, results: pd.Series | pd.DataFrame, source: str, complete: bool = True
    ) -> Entry:
        """Judge the claim.

        Args:
            printed: The statistic as the paper has it, or "figure" if the paper only draws it.
            results: Our results, in the form that `measure` takes.
            source: The result file that they come from.
            complete: Whether the run has enough replications for a verdict.

        Returns:
            The claim's line of the ledger.
        """
        published = self.measure(results, "mle_published")
        correct = self.measure(results, "mle")
        return Entry(
            SECTION,
            item=self.item,
            printed=printed,
            ours=self.show(published),
            tolerance=self.rule(),
            verdict=judged(self.holds(published), complete),
            source=source,
            note=_note(self.show(correct), self.holds(correct), complete),
        )

    def in_print(self, printed_results: pd.Series | pd.DataFrame) -> str:
        """Compute and format the statistic from the paper's own table."""
        return self.show(self.measure(printed_results, "mle_published"))


def _cells(values: pd.Series, statistic: str, scenarios: list[str], estimator: str) -> pd.Series:
    """Select from values that are indexed by statistic, scenario, estimator and parameter."""
    return values.xs((statistic, estimator), level=(0, 2)).loc[scenarios].sort_index()


def _share_of_wins(statistic: str, scenarios: list[str], rival: str = "gmm") -> Measure:
    """Measure the share of cells in which the likelihood's statistic is the nearer to zero."""

    def measure(values: pd.Series, mle: str) -> float:
        by_likelihood = _cells(values, statistic, scenarios, mle).abs()
        by_rival = _cells(values, statistic, scenarios, rival).abs()
        if by_rival.isna().any():  # The paper does not print this rival.
            return np.nan
        return float((by_likelihood < by_rival).mean())

    return measure


def _mean_coverage(values: pd.Series, estimator: str) -> float:
    return _cells(values, "coverage", CORRECT_SCENARIOS, estimator).mean()


def _rmse_ratio_with_wrong_costs(values: pd.Series, mle: str) -> float:
    by_likelihood = values["rmse", "supply_misspecified", mle, "alpha"]
    by_gmm = values["rmse", "supply_misspecified", "gmm", "alpha"]
    return float(by_likelihood / by_gmm)


# The claims that rest on the paper's tables of simulations.
SIMULATION_CLAIMS = (
    Claim(
        "Correct models: MLE has the lower RMSE (share of cells)",
        _share_of_wins("rmse", CORRECT_SCENARIOS),
        low=CLEAR_MAJORITY,
    ),
    Claim(
        "The same against best practice, with optimal instruments",
        _share_of_wins("rmse", CORRECT_SCENARIOS, rival="gmm_optimal"),
        low=CLEAR_MAJORITY,
    ),
    Claim(
        "Correct models: MLE has the lower bias (share of cells)",
        _share_of_wins("bias", CORRECT_SCENARIOS),
        low=0.5,
    ),
    Claim(
        "Correct models: MLE has the lower s.e. (share of cells)",
        _share_of_wins("mean_std_error", CORRECT_SCENARIOS),
        low=CLEAR_MAJORITY,
    ),
    Claim("Correct models: MLE's mean coverage is near 95%", _mean_coverage, low=0.9, high=0.98),
    Claim(
        "Correct models: GMM's mean coverage is too low",
        lambda values, mle: _mean_coverage(values, "gmm"),
        high=0.9,
    ),
    Claim(
        "Laplace errors: MLE has the lower RMSE (share of cells)",
        _share_of_wins("rmse", LAPLACE_SCENARIOS),
        low=CLEAR_MAJORITY,
    ),
    Claim(
        "Wrong ownership: MLE has the lower RMSE (share of cells)",
        _share_of_wins("rmse", ["ownership_misspecified"]),
        low=CLEAR_MAJORITY,
    ),
    Claim(
        "Wrong costs: MLE is worse (RMSE of α over GMM's)",
        _rmse_ratio_with_wrong_costs,
        low=1,
        show=number,
    ),
    Claim(
        "Wrong costs: MLE's coverage of α collapses",
        lambda values, mle: values["coverage", "supply_misspecified", mle, "alpha"],
        high=0.1,
    ),
)


def simulation(run: Run) -> Iterator[Entry]:
    """Yield an entry for each claim about the simulations."""
    for claim in SIMULATION_CLAIMS:
        printed = claim.in_print(run.comparison["printed"])
        yield claim.entry(printed, run.comparison["value"], "simulation.csv", run.complete)
    yield _unusable_gmm_errors(run)
    yield _nearer_elasticities(run)
    yield _bias_without_jacobian(run)


def automobile(run: Run) -> Iterator[Entry]:
    """Yield an entry for each claim about the automobiles.

    The paper compares its estimates with the printed GMM columns, and so do these entries.
    """
    printed_gmm = run.printed_automobile.loc[list(GMM_COLUMNS)]
    gmm_alphas = printed_gmm["estimate"].xs("alpha", level="parameter")
    smallest_errors = printed_gmm["std_error"].groupby("parameter").min()

    def alpha_gap(table: pd.DataFrame, mle: str) -> float:
        return float(abs(table.loc[(mle, "alpha"), "estimate"] / gmm_alphas.mean() - 1))

    def error_ratios(table: pd.DataFrame, mle: str) -> pd.Series:
        return table.loc[mle, "std_error"] / smallest_errors[smallest_errors > 0]

    yield _nearest_gmm_alpha(run, gmm_alphas)
    for claim in (
        Claim("Automobiles: α is like GMM's (gap from their mean)", alpha_gap, high=0.1),
        Claim(
            "Automobiles: s.e. are a quarter of GMM's (median, α and σ)",
            lambda table, mle: error_ratios(table, mle).filter(regex="^(alpha|sigma)").median(),
            high=0.35,
        ),
        Claim(
            "Automobiles: s.e. are a quarter of GMM's (median, all)",
            lambda table, mle: error_ratios(table, mle).median(),
            high=0.35,
        ),
    ):
        yield claim.entry(claim.in_print(run.printed_automobile), run.automobile, "automobile.csv")
    yield _sigma_air_without_symmetric_draws(run)


def tally(entries: pd.DataFrame) -> dict[str, int]:
    """Count the claims in a ledger.

    Args:
        entries: The whole ledger.

    Returns:
        How many claims are "stated", and how many hold under the "published" likelihood. Also how
        many are "asked" of the correct likelihood, and how many hold under that "correct" one.
    """
    rows = entries[entries["section"] == SECTION]
    notes = rows["note"].fillna("")
    return {
        "stated": len(rows),
        "published": int((rows["verdict"] == REPRODUCED).sum()),
        "asked": int((notes != "").sum()),
        "correct": int(notes.str.endswith("holds").sum()),
    }


def _unusable_gmm_errors(run: Run) -> Entry:
    """This claim is about GMM alone, so its statistic is the same under both likelihoods."""
    rows = with_errors(run.simulation).query(
        "estimator == 'gmm' and parameter == 'sigma[prices]' and scenario != 'log_costs'"
    )
    claim = Claim(
        "About a tenth of GMM's errors for σ[prices] are unusable",
        lambda rows, mle: 1 - rows["usable"].mean(),
        low=0.05,
        high=0.15,
    )
    return claim.entry("10%", rows, "simulation.csv", run.complete)


def _nearer_elasticities(run: Run) -> Entry:
    source = "simulation_fits.csv"
    fits = run.read(source)
    fits = fits[fits["scenario"].isin(ELASTICITY_SCENARIOS)]
    mean_errors = fits.groupby("estimator")["elasticity_absolute_bias"].mean()
    claim = Claim(
        "MLE's elasticities are nearer the truth (error over GMM's)",
        lambda errors, mle: errors[mle] / errors["gmm"],
        high=1,
        show=number,
    )
    return claim.entry("figure", mean_errors, source, run.complete)


def _bias_without_jacobian(run: Run) -> Entry:
    source = "simulation_likelihood.csv"
    peaks = mean_peaks(run.read(source))["covariance_term"]
    is_too_low = peaks < TRUTH["sigma[x]"]
    return Entry(
        SECTION,
        item="Without the Jacobian, σ[x] is too low (mean peak)",
        printed="figure",
        ours=number(peaks["mle_published"]),
        tolerance=f"under {TRUTH['sigma[x]']:g}",
        verdict=judged(is_too_low["mle_published"], run.complete),
        source=source,
        note=_note(number(peaks["mle"]), is_too_low["mle"], run.complete),
    )


def _nearest_gmm_alpha(run: Run, gmm_alphas: pd.Series) -> Entry:
    def nearest(table: pd.DataFrame, mle: str) -> str:
        distances = (gmm_alphas - table.loc[(mle, "alpha"), "estimate"]).abs()
        return GMM_COLUMNS[distances.idxmin()]

    published = nearest(run.automobile, "mle_published")
    correct = nearest(run.automobile, "mle")
    return Entry(
        SECTION,
        item="Automobiles: α is closest to CG's",
        printed=nearest(run.printed_automobile, "mle_published"),
        ours=published,
        tolerance="CG",
        verdict=judged(published == "CG"),
        source="automobile.csv",
        note=_note(correct, correct == "CG"),
    )


def _sigma_air_without_symmetric_draws(run: Run) -> Entry:
    source = "automobile_footnote.csv"
    estimates = run.read(source).set_index(["estimator", "parameter"])["estimate"]
    sigma = estimates["mle_published", "sigma[air]"]
    return Entry(
        SECTION,
        item="Automobiles: σ[air] is zero without symmetric draws",
        printed="0",
        ours=number(sigma, ESTIMATE.printed_decimals),
        tolerance=number(ESTIMATE.tolerance, ESTIMATE.printed_decimals),
        verdict=judged(abs(sigma) <= ESTIMATE.tolerance),
        source=source,
    )


def _note(value: str, holds: bool, complete: bool = True) -> str:
    """Give the statistic under the correct likelihood, with a verdict if the run is complete."""
    if not complete:
        return value
    return f"{value}, holds" if holds else f"{value}, fails"
