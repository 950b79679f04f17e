"""What each assumption buys on the automobiles, as a table and as numbers for the paper's prose.

Throughout, `findings` holds the rows of automobile_assumptions.csv.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from replication.automobile.assumptions import DRAWS
from replication.automobile.exhibits.labels import CHARACTERISTICS, bracketed
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Table

# For each fit: its part in the name of a quoted number, and what it assumes about price and about
# the distribution of the shocks.
FITS = {
    "Exogenous price": ("exogenous", "exogenous", "any"),
    "Demand GMM": ("demand", "any", "any"),
    "No-markup ML": ("no_markups", "λ = 0", "normal"),
    "Full GMM": ("gmm", "λ = 1", "any"),
    "Full ML": ("mle", "λ = 1", "normal"),
}


def table(findings: pd.DataFrame) -> Table:
    """A column for each fit, with its results on the first seed and their range over all seeds."""
    first = _first_seed(findings)
    ranges = _ranges(findings)

    def row(label: str, show: Callable[[pd.Series], str]) -> Row:
        return [label, *(show(first[fit]) for fit in FITS)]

    def sigma_row(term: str, label: str) -> Row:
        return row(f"σ, {label}", lambda x: number(x[f"sigma[{term}]"], 1))

    def range_row(label: str, quantity: str) -> Row:
        return [label, *(_span(*ranges.get((fit, quantity), (np.nan, np.nan))) for fit in FITS)]

    body: list[Row | Section] = [
        ["Assumed pricing", *(pricing for _, pricing, _ in FITS.values())],
        ["Assumed shocks", *(shocks for _, _, shocks in FITS.values())],
        Section(),
        row("α", lambda x: f"{number(x['alpha'], 1)} {bracketed(x['std_error[alpha]'], 1)}"),
        row("95% interval", _interval),
        *(sigma_row(term, label) for term, label in CHARACTERISTICS.items()),
        row("Mean own elasticity", lambda x: number(x["mean_elasticity"], 1)),
        row("Median markup", lambda x: percent(x["median_markup"])),
        row("Effective F", lambda x: number(x["effective_f"], 0)),
        row("Hansen's J (degrees)", _hansens_test),
        row("Log-likelihood, ℓ", lambda x: number(x["log_likelihood"], 0)),
        Section(f"Over {findings['replicate'].nunique()} seeds of the draws"),
        range_row("α", "alpha"),
        range_row("Its standard error", "std_error[alpha]"),
        range_row("Lower end of the interval", "alpha_lower"),
        range_row("Upper end of the interval", "alpha_upper"),
    ]
    notes = (
        f"Each fit has {DRAWS} draws a year from our sampler, and starts at BLP's estimates. The "
        "upper part is from the first seed. Standard errors are in parentheses, and are clustered "
        "by car model. The intervals of Demand GMM and Full GMM hold under weak instruments, and "
        "the others are Wald's. GMM has BLP's instruments, whose strength the effective F measures."
    )
    return Table([["", *FITS]], body, notes)


def numbers(findings: pd.DataFrame) -> dict[str, str]:
    """Format the numbers that the prose quotes, under names such as assumed.demand.alpha.max."""
    first = _first_seed(findings)
    keys = {
        "alpha": "alpha",
        "std_error[alpha]": "se",
        "alpha_lower": "lower",
        "alpha_upper": "upper",
    }
    values = {}
    for fit, (name, _, _) in FITS.items():
        for quantity, key in (keys | {"hansen_j": "j", "hansen_df": "df"}).items():
            values[f"{name}.{key}"] = number(first.loc[quantity, fit], 0)
        values[f"{name}.elasticity"] = number(first.loc["mean_elasticity", fit], 1)
    for (fit, quantity), (least, greatest) in _ranges(findings).items():
        values[f"{FITS[fit][0]}.{keys[quantity]}.min"] = number(least, 0)
        values[f"{FITS[fit][0]}.{keys[quantity]}.max"] = number(greatest, 0)
    upper_ends = findings.query("fit == 'Demand GMM' and quantity == 'alpha_upper'")["value"]
    values["demand.unbounded"] = str(np.isinf(upper_ends).sum())
    return {f"assumed.{name}": text for name, text in values.items()}


def _first_seed(findings: pd.DataFrame) -> pd.DataFrame:
    return findings.query("replicate == 0").pivot(index="quantity", columns="fit", values="value")


def _ranges(findings: pd.DataFrame) -> dict[tuple[str, str], tuple[float, float]]:
    """The least and the greatest value, for each fit and quantity that every seed has."""
    groups = findings.groupby(["fit", "quantity"])["value"]
    return {key: (values.min(), values.max()) for key, values in groups if len(values) > 1}


def _span(lower: float, upper: float, decimals: int = 1) -> str:
    if np.isnan(lower):
        return ""
    return f"{number(lower, decimals)} to {number(upper, decimals)}"


def _interval(column: pd.Series) -> str:
    """An interval that has no upper end is only called so, since rounding can move its lower."""
    if np.isinf(column["alpha_upper"]):
        return "unbounded"
    return _span(column["alpha_lower"], column["alpha_upper"], decimals=0)


def _hansens_test(column: pd.Series) -> str:
    if np.isnan(column["hansen_j"]):
        return number(np.nan)
    return f"{number(column['hansen_j'], 0)} ({column['hansen_df']:.0f})"
