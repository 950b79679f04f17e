"""What the user gets under each departure, as a table and as numbers for the paper's prose."""

import pandas as pd

from replication.panels.departures import DESIGNS
from replication.panels.exhibits import monte_carlo, statistics
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Span, Table

ESTIMATORS = {"mle": "Likelihood", "gmm": "GMM", "user": "The user"}
SYMBOLS = {"alpha": "α", "sigma[x]": "σ"}
SOUND = ["none", "few"]


def warned(fits: pd.DataFrame) -> pd.DataFrame:
    """By design, the share of likelihood fits that doubt the law, the pricing, and either."""
    doubts = fits.query("estimator == 'mle' and parameter == 'alpha'").set_index("economy")["doubt"]
    found = {
        name: (doubts == name).groupby("economy").mean() for name in ("law", "pricing", "weak")
    }
    return pd.DataFrame(found).eval("either = law + pricing")


def table(fits: pd.DataFrame) -> Table:
    found, rates = statistics(fits), warned(fits)
    body: list[Row] = []
    for name, design in DESIGNS.items():
        for parameter, cells in found.loc[name].groupby("parameter"):
            first = parameter == "alpha"
            row = [design.title, percent(rates.loc[name, "either"], 1)] if first else ["", ""]
            row.append(SYMBOLS[parameter])
            for _, x in cells.loc[parameter].loc[list(ESTIMATORS)].iterrows():
                row += [number(x["bias"], 3), number(x["rmse"], 3), number(100 * x["coverage"], 1)]
            body.append(row)
    failed = found["failed"].xs("alpha", level="parameter").groupby("estimator").sum()
    count = fits["replication"].nunique()
    notes = (
        f"Each design has {count:,} data sets of 150 markets, unless it "
        "says otherwise. α is 1 and σ is 2; with cost-plus prices α is 0.15, and there is no σ. "
        "Cover is the percentage of 95% intervals that hold the truth, with a Monte Carlo error "
        f"near {monte_carlo(count)}. GMM has optimal instruments "
        "and both sides' moments. Fits that failed are left out: "
        f"{', '.join(f'{failed[x]:.0f}' for x in ESTIMATORS)}, in the order of the columns."
    )
    header: list[Row] = [
        ["", "", "", *(Span(title, 3) for title in ESTIMATORS.values())],
        ["The truth", "Warns", "", *["Bias", "RMSE", "Cover"] * 3],
    ]
    return Table(header, body, notes)


def numbers(fits: pd.DataFrame) -> dict[str, str]:
    found, rates = statistics(fits), warned(fits)
    values = {f"{name}.{k}": percent(x, 1) for (name, k), x in rates.stack().items()}
    worst = found["coverage"].groupby(["economy", "estimator"]).min()
    values |= {f"{name}.{who}.coverage": percent(x, 1) for (name, who), x in worst.items()}
    rmse = found["rmse"].unstack().loc[SOUND]
    values["price"] = number((rmse["user"] / rmse["mle"]).max())
    return {f"departure.{name}": text for name, text in values.items()}
