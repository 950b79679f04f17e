"""The paper's main claims. Each is a statistic, of which we ask two separate questions.

Do we reproduce the paper's own value of the statistic? And does the statistic support the paper's
words, under the replicated likelihood and under the corrected one? One tolerance serves every claim
for the first question. For the second, each condition is the plainest reading of the words.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from replication.ledger.entries import Run
from replication.publishing.formats import number, percent
from replication.simulation.design import TRUTH
from replication.simulation.summary import mean_peaks, with_errors

# The simulated scenarios in which the estimated model is the true one.
CORRECT_SCENARIOS = ["no_covariance", "low_covariance", "high_covariance"]

# Those among them whose elasticities are compared with the truth.
ELASTICITY_SCENARIOS = ["no_covariance", "low_covariance"]

# The scenarios whose shocks have Laplace's distribution.
LAPLACE_SCENARIOS = ["laplace_no_covariance", "laplace_low_covariance"]

# The paper's columns of automobile estimates by GMM.
GMM_COLUMNS = ["blp_1995", "gmm_ags", "gmm_optimal"]

# Our statistic is the paper's if it is within this fraction of it, or within the claim's `unit`.
RELATIVE_TOLERANCE = 0.1

# The share of GMM's standard errors for σ on price that a footnote of the paper calls unusable.
PRINTED_UNUSABLE_SHARE = 0.1

Results: TypeAlias = pd.Series | pd.DataFrame


class Finding(NamedTuple):
    """The answers for one claim, as text. An answer is empty where its question does not arise."""

    claim: str
    original: str
    replicated: str
    is_reproduced: str
    condition: str
    replicated_supports: str
    corrected: str
    corrected_supports: str


@dataclass(frozen=True)
class Claim:
    """A statistic, and the values of it that support the paper's words.

    Attributes:
        words: The claim.
        measure: Computes the statistic from some results, given the name of a likelihood in them.
        condition: The values that support the claim, in words.
        supports: Whether a value is one of those.
        show: Formats a value.
        unit: The least difference that the statistic can show, such as one cell of a table.
    """

    words: str
    measure: Callable[[Results, str], float]
    condition: str
    supports: Callable[[float], bool]
    show: Callable[[float], str] = percent
    unit: float = 0.01

    def finding(self, results: Results, original: float = np.nan, judged: bool = True) -> Finding:
        """Answer both questions.

        Args:
            results: Ours, in the form that `measure` takes.
            original: The paper's value of the statistic, if it gives one.
            judged: Whether the run has enough replications for an answer.
        """
        replicated = self.measure(results, "mle_published")
        corrected = self.measure(results, "mle")
        tolerance = max(self.unit, RELATIVE_TOLERANCE * abs(original))
        is_reproduced = abs(replicated - original) <= tolerance

        def answer(is_true: bool, value: float) -> str:
            if not judged or np.isnan(value):
                return ""
            return "yes" if is_true else "no"

        return Finding(
            self.words,
            self.show(original),
            self.show(replicated),
            answer(is_reproduced, original),
            self.condition,
            answer(self.supports(replicated), replicated),
            self.show(corrected),
            answer(self.supports(corrected), corrected),
        )


def simulation(run: Run) -> Iterator[Finding]:
    """Yield a finding for each claim about the simulations."""
    for claim in _claims_from_tables():
        original = claim.measure(run.comparison["printed"], "mle_published")
        yield claim.finding(run.comparison["value"], original, run.complete)
    yield _unusable_gmm_errors(run)
    yield _nearer_elasticities(run)
    yield _bias_without_jacobian(run)


def automobile(run: Run) -> Iterator[Finding]:
    """Yield a finding for each claim about the automobiles, against the original GMM columns."""
    printed_gmm = run.printed_automobile.loc[GMM_COLUMNS]
    gmm_alphas = printed_gmm["estimate"].xs("alpha", level="parameter")
    smallest_errors = printed_gmm["std_error"].groupby("parameter").min()

    def error_ratios(table: Results, mle: str) -> pd.Series:
        return table.loc[mle, "std_error"] / smallest_errors[smallest_errors > 0]

    claims = [
        Claim(
            "α is like GMM's three estimates",
            lambda table, mle: table.loc[(mle, "alpha"), "estimate"],
            "among them",
            lambda alpha: gmm_alphas.min() <= alpha <= gmm_alphas.max(),
            lambda alpha: number(alpha, 1),
        ),
        Claim(
            "S.e. are a quarter of GMM's (median, α and σ)",
            lambda table, mle: error_ratios(table, mle).filter(regex="^(alpha|sigma)").median(),
            "≤ 25%",
            lambda ratio: ratio <= 0.25,
        ),
        Claim(
            "The same, over all parameters",
            lambda table, mle: error_ratios(table, mle).median(),
            "≤ 25%",
            lambda ratio: ratio <= 0.25,
        ),
    ]
    for claim in claims:
        yield claim.finding(run.automobile, claim.measure(run.printed_automobile, "mle_published"))

    footnote = run.read("automobile_footnote.csv").set_index("estimator")["estimate"]
    yield Claim(
        "σ on air is zero without mirrored draws",
        lambda estimates, mle: estimates.get(mle, np.nan),
        "0.00",
        lambda sigma: round(sigma, 2) == 0,
        number,
    ).finding(footnote, original=0)


def _claims_from_tables() -> list[Claim]:
    """The claims that rest on the paper's tables of simulations."""
    return [
        _most_cells("Correct models: MLE has the lower RMSE", "rmse", CORRECT_SCENARIOS),
        _most_cells("Correct models: MLE has the lower bias", "bias", CORRECT_SCENARIOS),
        _most_cells("Correct models: MLE has the lower s.e.", "mean_std_error", CORRECT_SCENARIOS),
        Claim(
            "Correct models: MLE covers more (points over GMM)",
            lambda values, mle: _mean_coverage(values, mle) - _mean_coverage(values, "gmm"),
            "over 0",
            lambda gain: gain > 0,
            lambda gain: number(100 * gain, 1),
        ),
        _most_cells("Laplace shocks: MLE has the lower RMSE", "rmse", LAPLACE_SCENARIOS),
        _most_cells("Wrong ownership: MLE has the lower RMSE", "rmse", ["ownership_misspecified"]),
        Claim(
            "Wrong costs: MLE is worse (RMSE of α over GMM's)",
            _rmse_ratio_with_wrong_costs,
            "over 1",
            lambda ratio: ratio > 1,
            number,
        ),
        Claim(
            "Wrong costs: MLE's coverage of α collapses",
            lambda values, mle: values["coverage", "supply_misspecified", mle, "alpha"],
            "under half",
            lambda coverage: coverage < 0.5,
        ),
    ]


def _cells(values: Results, statistic: str, scenarios: list[str], estimator: str) -> pd.Series:
    """Select from values that are indexed by statistic, scenario, estimator and parameter."""
    return values.xs((statistic, estimator), level=(0, 2)).loc[scenarios].sort_index()


def _most_cells(words: str, statistic: str, scenarios: list[str]) -> Claim:
    """The claim that the likelihood's statistic is nearer to zero than GMM's in most cells."""
    cell_count = len(scenarios) * len(TRUTH)

    def wins(values: Results, mle: str) -> float:
        by_likelihood = _cells(values, statistic, scenarios, mle).abs()
        by_gmm = _cells(values, statistic, scenarios, "gmm").abs()
        return float((by_likelihood < by_gmm).sum())

    return Claim(
        words,
        wins,
        "most cells",
        lambda count: count > cell_count / 2,
        lambda count: f"{count:.0f} of {cell_count}",
        unit=1,
    )


def _mean_coverage(values: Results, estimator: str) -> float:
    return _cells(values, "coverage", CORRECT_SCENARIOS, estimator).mean()


def _rmse_ratio_with_wrong_costs(values: Results, mle: str) -> float:
    by_likelihood = values["rmse", "supply_misspecified", mle, "alpha"]
    by_gmm = values["rmse", "supply_misspecified", "gmm", "alpha"]
    return float(by_likelihood / by_gmm)


def _unusable_gmm_errors(run: Run) -> Finding:
    """This claim is about GMM alone, so its statistic is the same under both likelihoods."""
    rows = with_errors(run.simulation).query(
        "estimator == 'gmm' and parameter == 'sigma[prices]' and scenario != 'log_costs'"
    )
    claim = Claim(
        "Some of GMM's s.e. for σ on price are unusable",
        lambda rows, mle: 1 - rows["usable"].mean(),
        "over 0",
        lambda share: share > 0,
    )
    return claim.finding(rows, PRINTED_UNUSABLE_SHARE, run.complete)


def _nearer_elasticities(run: Run) -> Finding:
    fits = run.read("simulation_fits.csv")
    fits = fits[fits["scenario"].isin(ELASTICITY_SCENARIOS)]
    mean_errors = fits.groupby("estimator")["elasticity_absolute_bias"].mean()
    claim = Claim(
        "MLE's elasticities are better (error over GMM's)",
        lambda errors, mle: errors[mle] / errors["gmm"],
        "under 1",
        lambda ratio: ratio < 1,
        number,
    )
    return claim.finding(mean_errors, judged=run.complete)


def _bias_without_jacobian(run: Run) -> Finding:
    peaks = mean_peaks(run.read("simulation_likelihood.csv"))["covariance_term"]
    claim = Claim(
        "Without the Jacobian, σ on x is too low",
        lambda peaks, mle: peaks[mle],
        f"under {TRUTH['sigma[x]']:g}",
        lambda peak: peak < TRUTH["sigma[x]"],
        number,
    )
    return claim.finding(peaks, judged=run.complete)
