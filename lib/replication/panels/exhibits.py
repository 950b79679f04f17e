"""The panel results as tables, and as numbers for the paper's prose."""

import numpy as np
import pandas as pd

from replication.automobile.assumptions import DRAWS
from replication.panels.automobiles import STEPS
from replication.panels.economies import ECONOMIES
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

ESTIMATORS = {"paper": "Basic likelihood", "ours": "Extended likelihood"}
# The economies whose shocks have the distribution that the extended likelihood assumes.
CORRECTLY_SPECIFIED = ["effects", "all"]
SYMBOLS = {
    "alpha": "α",
    "sigma[x]": "σ on x",
    "sigma[prices]": "σ on price",
    "ar[xi]": "Persistence of ξ",
    "ar[u]": "Persistence of u",
    "df": "Degrees of freedom",
}


def statistics(fits: pd.DataFrame) -> pd.DataFrame:
    """The Monte Carlo statistics of the fits that converged.

    Args:
        fits: The rows of panel_simulation.csv or of panel_departures.csv.

    Returns:
        A table indexed by economy, parameter and estimator. It has the bias, the RMSE, the
        coverage and median length of the 95% interval, and the number of fits that failed.
    """
    return fits.groupby(["economy", "parameter", "estimator"]).apply(_cell_statistics)


def _cell_statistics(rows: pd.DataFrame) -> pd.Series:
    converged = rows[rows["converged"]]
    errors = converged["estimate"] - converged["truth"]
    return pd.Series(
        {
            "bias": errors.mean(),
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": converged["covered"].mean(),
            "length": converged["length"].median(),
            "failed": len(rows) - len(converged),
        }
    )


def study_table(found: pd.DataFrame, replications: int) -> Table:
    """The bias, RMSE and coverage of the nonlinear parameters, and of persistence and tails.

    Args:
        found: The result of `statistics`.
        replications: The number of data sets of each economy.
    """
    body: list[Row | Section] = []
    for name, economy in ECONOMIES.items():
        body.append(Section(economy.title))
        cells = found.loc[name]
        estimated = cells.index.unique("parameter")
        for parameter, symbol in SYMBOLS.items():
            if parameter not in estimated:
                continue
            row = [symbol]
            for _, cell in cells.loc[parameter].reindex(list(ESTIMATORS)).iterrows():
                for statistic in ("bias", "rmse"):
                    # The estimate of the degrees of freedom can be infinite.
                    value = np.nan if parameter == "df" else cell[statistic]
                    row.append(number(value))
                row.append(percent(cell["coverage"]))
            body.append(row)
    notes = (
        f"Each economy has {replications:,} data sets. {coverage_note(replications)} The degrees "
        "of freedom have no finite estimate when a sample's tails look normal, so we give only "
        f"their coverage. {failure_note(found)}"
    )
    header: list[Row] = [
        ["", *(Span(title, 3) for title in ESTIMATORS.values())],
        ["", *["Bias", "RMSE", "Coverage"] * len(ESTIMATORS)],
    ]
    return Table(header, body, notes)


def coverage_note(replications: int) -> str:
    """A sentence on the Monte Carlo error of a coverage of 95%, for a table's notes."""
    points = number(100 * np.sqrt(0.95 * 0.05 / replications), 1)
    return f"The coverage of a sound 95% interval has a Monte Carlo error of {points} points."


def failure_note(found: pd.DataFrame) -> str:
    """A sentence on the fits that failed, from the result of `statistics`."""
    failed = found["failed"].xs("alpha", level="parameter").sum()
    return f"The number of fits that did not converge, and are left out, is {failed:.0f}."


def automobile_table(fits: pd.DataFrame) -> Table:
    """A row for each distribution of the shocks, with Bertrand's markups and with none.

    Args:
        fits: The rows of panel_automobiles.csv.
    """
    by_step = fits.set_index(["step", "markup_scale"])
    body = []
    for name, step in STEPS.items():
        row = [step.title]
        for markup_scale in (1, 0):
            fit = by_step.loc[name, markup_scale]
            row.append(f"{number(fit['alpha'], 0)} ({number(fit['std_error'], 1)})")
            row.append(number(fit["mean_own_elasticity"], 1))
            row.append(number(fit["log_likelihood"], 0))
        body.append([*row, number(_likelihood_ratios(fits)[name], 0)])
    header: list[Row] = [
        ["", Span("Bertrand markups, λ = 1", 3), Span("No markups, λ = 0", 3), "Twice the"],
        ["The shocks", *["α (s.e.)", "Elasticity", "ℓ"] * 2, "gain in ℓ"],
    ]
    notes = (
        f"The corrected likelihood, on {DRAWS} draws a year from our sampler. Standard errors "
        "invert the Hessian. With effects, α is adjusted for bias and ℓ is the maximum before "
        "that adjustment. The elasticity is the mean own-price one."
    )
    return Table(header, body, notes)


def _likelihood_ratios(fits: pd.DataFrame) -> pd.Series:
    """For each step, twice the gain in ℓ from λ = 0 over λ = 1."""
    by_scale = fits.pivot(index="step", columns="markup_scale", values="log_likelihood")
    return 2 * (by_scale[0] - by_scale[1])


def numbers(found: pd.DataFrame, cars: pd.DataFrame) -> dict[str, str]:
    """The panel results as text, for the paper's prose.

    Args:
        found: The result of `statistics`.
        cars: The rows of panel_automobiles.csv.
    """
    values: dict[str, str] = {}
    for (economy, estimator), cell in found.xs("alpha", level="parameter").iterrows():
        prefix = f"panel.{economy}.alpha.{estimator}"
        values[f"{prefix}.bias"] = number(cell["bias"])
        values[f"{prefix}.coverage"] = percent(cell["coverage"])
    for markup_scale, name in ((1, "bertrand"), (0, "no_markups")):
        alphas = cars.loc[cars["markup_scale"] == markup_scale, "alpha"]
        values[f"panel.auto.{name}.min"] = number(alphas.min(), 0)
        values[f"panel.auto.{name}.max"] = number(alphas.max(), 0)
    for step, statistic in _likelihood_ratios(cars).items():
        values[f"panel.auto.{step}.ratio"] = number(statistic, 0)
    return values
