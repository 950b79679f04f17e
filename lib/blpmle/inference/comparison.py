"""What the tests between two fits share: their outcome, and what they require of the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import STORAGE_ERROR, Codes, Sample
from blpmle.errors import InputError
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import Report, Reported

# A comparison prefers a fit by a test at this significance level.
SIGNIFICANCE_LEVEL = 0.05

# Shares that were rounded may imply quantities that differ by this fraction.
SAME_SALES_TOLERANCE = 1e-4

_TITLES = {
    "likelihood ratio": "Likelihood-ratio test",
    "vuong": "Vuong's test",
    "hausman": "Hausman's test",
}


class Grouping(NamedTuple):
    """The clusters of rows whose sums give a test's variance."""

    name: str  # What the clusters are called in a report, such as "market".
    codes: Codes  # Each row's cluster, with shape (N,).


@dataclass(frozen=True, repr=False)
class Comparison(Reported):
    """The outcome of `blpmle.compare`. Print it for a summary.

    Attributes:
        test: "likelihood ratio", "vuong" or "hausman".
        statistic: For a likelihood ratio, twice the larger model's gain in log-likelihood. For
            Vuong's test, a z statistic that is positive if the first fit is the better. For
            Hausman's test, an F statistic.
        df: The number of restrictions. It is None for Vuong's test.
        p_value: The p-value, which is two-sided for Vuong's test.
        preferred: "first" or "second", at the 5% level. If the test does not reject, a likelihood
            ratio prefers the smaller model, Hausman's test prefers the likelihood, and Vuong's test
            prefers neither, which is None.
    """

    test: str
    statistic: float
    df: int | None
    p_value: float
    preferred: str | None
    _facts: tuple[tuple[str, str], ...] = ()

    def _report(self) -> Report:
        verdict = f"the {self.preferred} fit" if self.preferred else "neither fit"
        facts = [
            *self._facts,
            ("Statistic", f"{self.statistic:.3f}"),
            ("p-value", f"{self.p_value:.3g}"),
            (f"Preferred at {SIGNIFICANCE_LEVEL:.0%}", verdict),
        ]
        return Report(_TITLES[self.test], facts)


def require_same_data(first: Specification, second: Specification) -> None:
    """Check that two fits explain the same shares, prices and micro moments.

    Raises:
        InputError: If they do not.
    """
    if first.form.expenditure != second.form.expenditure:
        _require_same_sales(first.sample, second.sample)
    elif not first.has_rows_of(second):
        raise InputError("A comparison needs both fits on the same rows, in one order.")
    survey = first.sample.survey
    other_survey = second.sample.survey
    same_survey = other_survey is None if survey is None else survey.is_like(other_survey)
    if not same_survey:
        raise InputError("A comparison needs both fits to have the same `micro` moments.")


def _require_same_sales(first: Sample, second: Sample) -> None:
    """Check that shares of buyers and shares of a budget come from the same quantities.

    Within each market, the quantities that they imply must differ by one factor, which is the ratio
    of the two market sizes. The data are then the same, provided that both sizes are exogenous.
    """
    if not np.array_equal(first.market, second.market):
        raise InputError("A comparison needs both fits on the same rows, in one order.")
    sales, other_sales = (x.form.price_function.sales(x.shares, x.prices) for x in (first, second))
    log_ratios = np.log(sales / other_sales)
    market_means = np.bincount(first.market, log_ratios) / np.bincount(first.market)
    is_proportional = np.abs(log_ratios - market_means[first.market]).max() < SAME_SALES_TOLERANCE
    if not is_proportional or not np.array_equal(first.prices, second.prices):
        raise InputError(
            "These likelihoods are not comparable. With `expenditure`, shares are of a budget, and "
            "otherwise they are of buyers, so the two fits describe different sales or prices. "
            "Give both models the same `quantities` and prices, each with its own `market_size`."
        )
    for sample in (first, second):
        inside_shares = np.bincount(sample.market, sample.shares)
        if len(inside_shares) > 1 and np.ptp(inside_shares) < STORAGE_ERROR:
            raise InputError(
                "These likelihoods are not comparable. In one of them every market has the same "
                "total share, so its `market_size` was computed from the sales that it explains. "
                "Use a size that does not depend on each market's own sales."
            )
