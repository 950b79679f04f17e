"""The panel results as tables, and as numbers for the paper's prose."""

import numpy as np
import pandas as pd
from scipy import stats

from replication.panels.conduct import SETTINGS, TESTS
from replication.panels.economies import ECONOMIES
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

CRITICAL = stats.norm.ppf(0.975)
ESTIMATORS = {"paper": "The paper's MLE", "ours": "Our MLE", "gmm": "Optimal GMM"}
ASSUMED = ["effects", "persistent", "heavy", "all"]  # the economies in which our law is right
SYMBOLS = {"alpha": "α", "rho": "ρ"}
STEPS = {
    "paper": "Independent and normal",
    "student": "Student's law",
    "persistent": "Persistence",
    "effects_plain": "Effects, uncorrected",
    "effects": "Effects, corrected",
    "all_plain": "All three, uncorrected",
    "all": "All three, corrected",
    "gmm": "GMM with the effects",
}


def statistics(fits: pd.DataFrame) -> pd.DataFrame:
    """By economy, parameter and estimator, over the converged fits, with Monte Carlo errors."""

    def of(rows: pd.DataFrame) -> pd.Series:
        kept = rows[rows["converged"]]
        errors, root = kept["estimate"] - kept["truth"], np.sqrt(len(kept))
        rmse, covered = np.sqrt((errors**2).mean()), kept["covered"]
        return pd.Series(
            {
                "bias": errors.mean(),
                "bias_error": errors.std() / root,
                "rmse": rmse,
                "rmse_error": (errors**2).std() / (2 * rmse * root),
                "std_error": kept["std_error"].mean(),
                "coverage": covered.mean(),
                "coverage_error": covered.std() / root,
                "failed": len(rows) - len(kept),
            }
        )

    return fits.groupby(["economy", "parameter", "estimator"]).apply(of)


def targets(found: pd.DataFrame) -> pd.DataFrame:
    """For α where our law is right: whether each of the three aims is met."""
    ours, gmm = (found.xs(("alpha", name), level=(1, 2)).loc[ASSUMED] for name in ("ours", "gmm"))
    aims = {
        "covers 92 to 97%": ours["coverage"].between(0.92, 0.97),
        "bias under a quarter of a standard error": ours["bias"].abs() < ours["std_error"] / 4,
        "RMSE under GMM's": ours["rmse"] < gmm["rmse"],
    }
    return pd.DataFrame(aims)


def study_table(found: pd.DataFrame, replications: int) -> Table:
    body: list[Row | Section] = []
    for name, economy in ECONOMIES.items():
        body += _block(found, name, "alpha", economy.title)
        if "rho" in economy.parameters:
            body += _block(found, name, "rho", economy.title)
    notes = (
        f"Each economy has {replications:,} data sets, and α is 1; ρ is 0.5. Monte Carlo errors "
        "are in parentheses. Coverage is of 95% intervals. A fit that failed, or whose optimal "
        "instruments could not be built, is counted in the last column and in no other."
    )
    return Table([["", "Bias", "RMSE", "Mean s.e.", "Coverage, %", "Failed"]], body, notes)


def _block(found: pd.DataFrame, name: str, parameter: str, title: str) -> list[Row | Section]:
    rows: list[Row | Section] = [Section(f"{title}: {SYMBOLS[parameter]}")]
    cells = found.loc[name].loc[parameter]
    for estimator in filter(cells.index.__contains__, ESTIMATORS):
        x = cells.loc[estimator]
        errors = [f"{number(x[k], 3)} ({number(x[f'{k}_error'], 3)})" for k in ("bias", "rmse")]
        coverage = f"{number(100 * x['coverage'], 1)} ({number(100 * x['coverage_error'], 1)})"
        label = ESTIMATORS[estimator]
        rows.append([label, *errors, number(x["std_error"], 3), coverage, number(x["failed"], 0)])
    return rows


def rejections(tests: pd.DataFrame) -> pd.DataFrame:
    """By economy and test. Power counts only rejections in favour of the truth."""
    evidence = tests["z"].where(tests["test"] != "size", tests["z"].abs())
    return (evidence > CRITICAL).groupby([tests["economy"], tests["test"]]).mean().unstack()


def conduct_table(tests: pd.DataFrame) -> Table:
    rates, count = rejections(tests), tests["replication"].nunique()

    def cell(rate: float) -> str:
        return f"{number(100 * rate, 1)} ({number(100 * np.sqrt(rate * (1 - rate) / count), 1)})"

    body = [[x.title, *map(cell, rates.loc[name, list(TESTS)])] for name, x in SETTINGS.items()]
    header: list[Row] = [
        ["", "Size", Span("Power against", 2)],
        ["Shocks", "", "A merger", "A cartel"],
    ]
    notes = (
        f"Rejections at the 5% level, in percent of {count:,} data sets, with Monte Carlo errors. "
        f"Tests with a fit that failed: {tests['z'].isna().sum()}."
    )
    return Table(header, body, notes)


def automobile_table(fits: pd.DataFrame) -> Table:
    decimals = {"log_likelihood": 1, "ar[xi]": 2, "ar[u]": 2, "df": 1, "mean_own_elasticity": 2}
    body: list[Row | Section] = []
    for _, x in fits.iterrows():
        label = STEPS[x["step"]] if x["draws"] == "symmetric" else f"The same, {x['draws'].title()}"
        alpha = f"{number(x['alpha'], 1)} ({number(x['std_error'], 1)})"
        figures = [number(x[name], places) for name, places in decimals.items()]
        last = percent(x["median_markup"]), number(x["no_equilibrium"], 0)
        body.append(
            [label if x["converged"] else f"{label} (not converged)", alpha, *figures, *last]
        )
    header = ["", "α (s.e.)", "ℓ", "a(ξ)", "a(u)", "κ", "Elasticity", "Markup", "No eq."]
    notes = (
        "Effects are for firms and years, in both equations. The draws are the 400 symmetric ones, "
        "or 2,048 Sobol points. The elasticity is the mean own-price one, and the markup the "
        "median share of price. The last column counts the years, of 20, whose prices fail a "
        "second-order condition. GMM takes two steps, and is clustered by model."
    )
    return Table([header], body, notes)


def numbers(found: pd.DataFrame, tests: pd.DataFrame, cars: pd.DataFrame) -> dict[str, str]:
    values: dict[str, str] = {}
    for (economy, parameter, estimator), x in found.iterrows():
        if parameter in SYMBOLS:
            key = f"panel.{economy}.{parameter}.{estimator}"
            values |= {f"{key}.{name}": number(x[name], 3) for name in ("bias", "rmse")}
            values[f"{key}.coverage"] = percent(x["coverage"], 1)
    ours, aims = found.xs(("alpha", "ours"), level=(1, 2)).loc[ASSUMED], targets(found)
    values |= {f"panel.coverage.{k}": percent(ours["coverage"].agg(k), 1) for k in ("min", "max")}
    values["panel.bias.max"] = number((ours["bias"].abs() / ours["std_error"]).max())
    values |= {"panel.aims.met": str(aims.to_numpy().sum()), "panel.aims": str(aims.size)}
    for (economy, test), rate in rejections(tests).stack().items():
        values[f"panel.conduct.{economy}.{test}"] = percent(rate, 1)
    for step, x in cars[cars["draws"] == "symmetric"].set_index("step").iterrows():
        values |= {
            f"panel.auto.{step}.{name}": number(x[name], 1) for name in ("alpha", "std_error")
        }
        values[f"panel.auto.{step}.elasticity"] = number(x["mean_own_elasticity"])
        values[f"panel.auto.{step}.markup"] = percent(x["median_markup"])
    better = cars.loc[cars["draws"] != "symmetric", "alpha"]
    return values | {f"panel.auto.sobol.{k}": number(better.agg(k), 1) for k in ("min", "max")}
