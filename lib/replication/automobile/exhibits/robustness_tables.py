"""The tables of the robustness checks."""

import pandas as pd

from replication.automobile.exhibits.labels import (
    ESTIMATORS,
    LIKELIHOODS,
    NONLINEAR,
    SIGMA_HEADS,
    bracketed,
    parameter_rows,
)
from replication.automobile.exhibits.robustness import Robustness
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

Body = list[Row | Section]

VARIANTS = ["mle", "mle_printed_sign", "mle_no_log_cost_term", "mle_published"]
STATISTICS = {
    "skewness": "Skewness",
    "excess_kurtosis": "Excess kurtosis",
    "serial_correlation": "Correlation with last year",
    "heteroskedasticity": "R² of square on regressors",
    "instruments": "R² on instruments",
}


def slips_table(results: Robustness) -> Table:
    """Tabulate the estimates with neither, each and both of the printed likelihood's errors."""
    slips = results.slips.set_index(["estimator", "parameter"])
    body: Body = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
        else:
            name, label = entry
            body.append([label, *(number(slips.loc[(v, name), "estimate"], 3) for v in VARIANTS)])
    fits = slips.xs("alpha", level="parameter").loc[VARIANTS]
    body += [
        Section(),
        ["Log-likelihood, ℓ", *(number(value, 3) for value in fits["log_likelihood"])],
        ["Mean own elasticity", *(number(value, 3) for value in fits["mean_own_elasticity"])],
        ["Median markup", *(percent(value, 1) for value in fits["median_markup"])],
    ]
    return Table(
        [
            ["", Span("With the log-cost term", 2), Span("Without it", 2)],
            ["Sign in the step for β and γ", "Corrected", "Original", "Corrected", "Original"],
        ],
        body,
        notes="The first column is the corrected likelihood, and the last the replicated one. All "
        "four searches start at the original MLE, on the original draws. Values of ℓ are "
        "comparable only within a pair.",
    )


def optima_table(results: Robustness) -> Table:
    """Tabulate the distinct maxima of each likelihood, and the starts that led to them."""
    body: Body = []
    for estimator, ends in results.optima.groupby("estimator", sort=False):
        body.append(Section(LIKELIHOODS[estimator]))
        for _, end in ends.iterrows():
            starts = end["start"].split("; ")
            printed = [s.removeprefix("printed ") for s in starts if s.startswith("printed")]
            body.append(
                [
                    number(end["log_likelihood"], 3),
                    *_nonlinear(end),
                    number(end["curvature"], 1) if end["converged"] else "failed",
                    "all four" if len(printed) == 4 else ", ".join(printed) or "–",
                    str(len(starts) - len(printed)),
                ]
            )
    return Table(
        [
            ["", "", Span("σ", 5), "", Span("Starts that led here", 2)],
            ["ℓ", "α", *SIGMA_HEADS, "Curv.", "Original", "Scattered"],
        ],
        body,
        notes="Each row is a distinct end of searches from the four original columns and from "
        "scattered points, on the symmetric draws. Curv. is the least eigenvalue of the Hessian "
        "of −ℓ, in units that move utilities by about one and apart from any σ held at zero; it "
        "is positive at a maximum.",
        align="rrrrrrrrlr",
    )


def diagnostics_table(results: Robustness) -> Table:
    """Tabulate the tests of the likelihood's assumptions, on each estimator's residuals."""
    tests = results.diagnostics.set_index(["shock", "statistic", "estimator"])
    estimators = ["mle", "mle_published", "gmm_cg"]

    def row(label: str, shock: str, statistic: str, decimals: int) -> Row:
        cells = [label]
        for estimator in estimators:
            test = tests.loc[(shock, statistic, estimator)]
            cells += [number(test["value"], decimals), p_value(test["p_value"])]
        return cells

    body: Body = []
    for shock, title in (("xi", "Demand shock, ξ"), ("u", "Cost shock, u")):
        body += [Section(title), *(row(label, shock, s, 3) for s, label in STATISTICS.items())]
    return Table(
        [["", *(Span(ESTIMATORS[name], 2) for name in estimators)], ["", *["Value", "p"] * 3]],
        [*body, Section(), row("GMM criterion", "both", "criterion", 1)],
        notes="Under the likelihood's assumptions every statistic above the last row is near "
        "zero; GMM needs only the R² on instruments to be. Each p is from a Wald test clustered "
        "by car model, which takes the parameters as known. The last row uses the GMM column's "
        "weights throughout, and in that column is Hansen's J.",
    )


def influence_table(results: Robustness) -> Table:
    """Tabulate α without the most influential rows, as predicted and as refitted."""
    body = [
        [
            row["left_out"],
            number(row["predicted_alpha"]),
            number(row["alpha"]),
            bracketed(row["std_error"], 2),
            number(row["mean_own_elasticity"]),
        ]
        for _, row in results.influence.iterrows()
    ]
    return Table(
        [["Rows left out", "α predicted", "α refitted", "S.e.", "Mean elasticity"]],
        body,
        notes="The corrected likelihood, on the symmetric draws. The prediction adds up the rows' "
        "first-order influence. A refit moves their buyers to the outside good.",
    )


def p_value(value: float) -> str:
    """Format a p-value to three places. A missing one is left blank."""
    if pd.isna(value):
        return ""
    return "<0.001" if value < 0.001 else number(value, 3)


def _nonlinear(values: pd.Series) -> list[str]:
    return [number(values[name]) for name in NONLINEAR]
