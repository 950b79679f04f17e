"""Petrin's (2002) minivans, as the tutorial of PyBLP (Conlon and Gortmaker, 2025) sets them."""

import numpy as np
import pandas as pd
from pyblp import data

import blpmle

DEMAND = "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
COST = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
TYPES = "mi", "sw", "su", "pv"  # minivan, station wagon, sport-utility, full-size van
RANDOM = "Intercept", "hpwt", "space", "air", "mpd", "fwd"
SIGNED = {f"sigma[{term}]": (None, None) for term in RANDOM}  # the nodes are χ², not symmetric
# Petrin's estimates, from which the tutorial starts. Alpha is that of the lowest incomes.
START = {
    "alpha": 7.52,
    "pi[prices, I(mid / income)]": 7.52 - 31.13,
    "pi[prices, I(high / income)]": 7.52 - 34.49,
    **dict(zip(SIGNED, (3.23, 4.43, 0.46, 0.01, 2.58, 4.42), strict=True)),
    **{f"pi[{x}, log(fs):fv]": pi for x, pi in zip(TYPES, (0.57, 0.28, 0.31, 0.42), strict=True)},
}
OBSERVATIONS = 29_125  # the households in the Consumer Expenditure Survey
YEAR = 1984  # when the minivan was introduced


def products() -> pd.DataFrame:
    """Read the products. The tutorial takes output as exogenous, so its log is an instrument."""
    table = pd.read_csv(data.PETRIN_PRODUCTS_LOCATION)
    return table.assign(supply_instruments16=np.log(table["q"]))


def survey() -> pd.DataFrame:
    """Read the Consumer Expenditure Survey's means, from labels such as E[age | mi]."""
    table = pd.read_csv(data.PETRIN_VALUES_LOCATION)
    moments = table.iloc[:, 0].str.extract(r"E\[(?P<mean>\w+) \| (?P<given>\w+)\]")
    return moments.replace("new", "inside").assign(value=table["value"], observations=OBSERVATIONS)


def model(table: pd.DataFrame, micro: pd.DataFrame | None = None) -> blpmle.Model:
    """State Petrin's model, with his micro moments or others, on the table of `products`."""
    return blpmle.Model(
        table,
        demand=DEMAND,
        cost=COST,
        random="1 + hpwt + space + air + mpd + fwd",
        agents=data.PETRIN_AGENTS_LOCATION,
        log_costs=True,
        income="income",
        demographics={
            "prices": "I(mid / income) + I(high / income)",
            " + ".join(TYPES): "log(fs):fv",
        },
        micro=survey() if micro is None else micro,
        columns={"quantities": "q"},
    )


def tutorial_fit(model: blpmle.Model) -> blpmle.Fit:
    """Fit by two-step GMM from Petrin's estimates, with the tutorial's first weights."""
    return model.fit_gmm(START, 1, bounds=SIGNED, initial_update=True, progress=False)


def price_coefficients(fit: blpmle.Fit) -> list[float]:
    """Return the coefficients on −price / income, from the lowest income group up."""
    alpha = fit.estimates["alpha"]
    return [alpha, *(alpha - fit.estimates.filter(like="pi[prices"))]


def minivan_surplus(fit: blpmle.Fit, table: pd.DataFrame) -> pd.Series:
    """Return consumers' gain from the minivan in 1984, in millions of dollars, with an interval."""
    first = table["market_ids"] == YEAR
    change = fit.counterfactual(remove=first & (table["mi"] == 1)).effects("consumer_surplus")
    gain = -change.loc[YEAR] * table.loc[first, "households"].iloc[0]
    return gain.rename({"lower": "upper", "upper": "lower"})[["estimate", "lower", "upper"]]


def at_constant_costs(fit: blpmle.Fit) -> blpmle.Fit:
    """Restate a fit as demand alone, so that its counterfactuals hold marginal costs constant."""
    held = fit.estimates[list(START)]
    return fit.model.fit_gmm(fixed=held, bounds=SIGNED, steps=1, supply=False, progress=False)
