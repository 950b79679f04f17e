"""The panel results as tables, and as numbers for the paper's prose."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from replication.automobile.exhibits.robustness_tables import p_value
from replication.panels.automobiles import DRAWS, MORE_DRAWS
from replication.panels.automobiles import STEPS as LIKELIHOOD_STEPS
from replication.panels.economies import ECONOMIES
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

ESTIMATORS = {"paper": "The paper's MLE", "ours": "Our MLE", "gmm": "Optimal GMM"}
# The economies whose shocks have the distribution that our likelihood assumes.
CORRECTLY_SPECIFIED = ["effects", "persistent", "heavy", "all"]
SYMBOLS = {
    "alpha": "α",
    "sigma[x]": "σ, x",
    "sigma[prices]": "σ, price",
    "rho": "ρ",
    "ar[xi]": "a, ξ",
    "ar[u]": "a, u",
    "df": "κ",
}
# The label of each automobile fit.
STEP_LABELS = {
    "paper": "Independent and normal",
    "student": "Student's law",
    "persistent": "Persistence",
    "effects_plain": "Effects, uncorrected",
    "effects": "Effects, corrected",
    "all_plain": "All but the spread, uncorrected",
    "all": "All but the spread, corrected",
    "spread": "A varying spread",
    "paper_gmm": "Both sides, from the first",
    "paper_demand": "Demand alone, from the first",
    "all_gmm": "Both sides, from the last",
    "all_demand": "Demand alone, from the last",
}


def statistics(fits: pd.DataFrame) -> pd.DataFrame:
    """The Monte Carlo statistics of the fits that converged.

    Args:
        fits: The rows of panel_simulation.csv or of panel_departures.csv.

    Returns:
        A table indexed by economy, parameter and estimator. It has the bias, the RMSE and the
        coverage, each with its Monte Carlo error, the mean standard error, and the number of fits
        that failed.
    """
    return fits.groupby(["economy", "parameter", "estimator"]).apply(_cell_statistics)


def _cell_statistics(rows: pd.DataFrame) -> pd.Series:
    converged = rows[rows["converged"]]
    errors = converged["estimate"] - converged["truth"]
    covered = converged["covered"]
    rmse = np.sqrt((errors**2).mean())
    root_count = np.sqrt(len(converged))
    return pd.Series(
        {
            "bias": errors.mean(),
            "bias_error": errors.std() / root_count,
            "rmse": rmse,
            "rmse_error": (errors**2).std() / (2 * rmse * root_count),
            "std_error": converged["std_error"].mean(),
            "coverage": covered.mean(),
            "coverage_error": covered.std() / root_count,
            "failed": len(rows) - len(converged),
        }
    )


def targets(found: pd.DataFrame) -> pd.DataFrame:
    """Whether our estimate of α meets each of three aims, in the correctly specified economies.

    Args:
        found: The result of `statistics`.
    """
    ours = _alpha_where_correct(found, "ours")
    gmm = _alpha_where_correct(found, "gmm")
    aims = {
        "covers 92 to 97%": ours["coverage"].between(0.92, 0.97),
        "bias under a quarter of a standard error": ours["bias"].abs() < ours["std_error"] / 4,
        "RMSE under GMM's": ours["rmse"] < gmm["rmse"],
    }
    return pd.DataFrame(aims)


def _alpha_where_correct(found: pd.DataFrame, estimator: str) -> pd.DataFrame:
    by_economy = found.xs(("alpha", estimator), level=("parameter", "estimator"))
    return by_economy.loc[CORRECTLY_SPECIFIED]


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
                    row.append(number(value, 3))
                row.append(number(100 * cell["coverage"], 1))
            body.append(row)
    notes = (
        f"Each economy has {replications:,} data sets. Cover is the percentage of 95% intervals "
        f"that hold the truth, with a Monte Carlo error near {coverage_error(replications)}. A σ "
        "near zero takes its interval from its square. We give only coverage for κ, which has no "
        "finite estimate when a sample's tails look normal. Fits that failed are left out: "
        f"{failure_counts(found, ESTIMATORS)}, in the order of the columns."
    )
    header: list[Row] = [
        ["", *(Span(title, 3) for title in ESTIMATORS.values())],
        ["", *["Bias", "RMSE", "Cover"] * 3],
    ]
    return Table(header, body, notes)


def coverage_error(replications: int) -> str:
    """The Monte Carlo error of a coverage of 95%, in percentage points, for a table's notes."""
    return f"{number(100 * np.sqrt(0.95 * 0.05 / replications), 1)} points"


def failure_counts(found: pd.DataFrame, estimators: Iterable[str]) -> str:
    """Each estimator's number of failed fits in the result of `statistics`, for a table's notes."""
    failed = found["failed"].xs("alpha", level="parameter").groupby("estimator").sum()
    return ", ".join(f"{failed[estimator]:.0f}" for estimator in estimators)


def automobile_table(fits: pd.DataFrame) -> Table:
    """A row for each automobile fit on the sampler's draws, with its α on the paper's draws.

    Args:
        fits: The rows of panel_automobiles.csv.
    """
    on_paper_draws = fits[fits["draws"] == "symmetric"].set_index("step")
    alpha_on_paper_draws = on_paper_draws["alpha"].where(on_paper_draws["converged"])
    on_sampler = fits[fits["draws"] == "converged"]
    body: list[Row | Section] = []
    for is_gmm, rows in on_sampler.groupby(~on_sampler["step"].isin(LIKELIHOOD_STEPS)):
        title = "GMM, with optimal instruments" if is_gmm else "The correct likelihood"
        body.append(Section(title))
        for _, fit in rows.iterrows():
            body.append(
                [
                    STEP_LABELS[fit["step"]] + ("" if fit["converged"] else " (not converged)"),
                    f"{number(fit['alpha'], 1)} ({number(fit['std_error'], 1)})",
                    number(alpha_on_paper_draws.get(fit["step"], np.nan), 1),
                    number(fit["log_likelihood"], 0),
                    number(fit["sigmas"], 0),
                    number(fit["mean_own_elasticity"]),
                    percent(fit["median_markup"]),
                    p_value(fit["p_moments"]),
                    p_value(fit["p_demand"]),
                ]
            )
    header: list[Row] = [
        ["", "", "α on the", "", "", "", "", Span("Against GMM, p", 2)],
        ["", "α (s.e.)", "AGS draws", "ℓ", "σ's", "Elast.", "Markup", "Both", "Demand"],
    ]
    notes = (
        f"On {DRAWS:,} draws a year from our sampler, and {MORE_DRAWS:,} with all three features, "
        "except where the header says. Effects are for firms and years, in both equations. The "
        "σ's are those above zero, of five. ℓ is the maximum, before any correction. The "
        "elasticity is the mean own-price one, and the "
        "markup the median share of price. A p-value is missing where the instruments are too "
        "weak to pass the fit. GMM is clustered by model, and has the effects of the likelihood "
        "that its instruments are built from."
    )
    return Table(header, body, notes)


def numbers(found: pd.DataFrame, cars: pd.DataFrame) -> dict[str, str]:
    """The panel results as text, for the paper's prose.

    Args:
        found: The result of `statistics`.
        cars: The rows of panel_automobiles.csv.

    Returns:
        Numbers named panel.ECONOMY.alpha.ESTIMATOR.STATISTIC and panel.auto.STEP.QUANTITY, and the
        range of our likelihood's coverage where it is correctly specified.
    """
    values: dict[str, str] = {}
    for (economy, estimator), cell in found.xs("alpha", level="parameter").iterrows():
        prefix = f"panel.{economy}.alpha.{estimator}"
        values[f"{prefix}.bias"] = number(cell["bias"], 3)
        values[f"{prefix}.rmse"] = number(cell["rmse"], 3)
        values[f"{prefix}.coverage"] = percent(cell["coverage"], 1)

    of_every_parameter = found.xs("ours", level="estimator").loc[CORRECTLY_SPECIFIED, "coverage"]
    values["panel.every.min"] = percent(of_every_parameter.min(), 1)
    values["panel.every.max"] = percent(of_every_parameter.max(), 1)
    of_alpha = _alpha_where_correct(found, "ours")["coverage"]
    values["panel.coverage.min"] = percent(of_alpha.min(), 1)
    values["panel.coverage.max"] = percent(of_alpha.max(), 1)

    for step, fit in cars[cars["draws"] == "converged"].set_index("step").iterrows():
        prefix = f"panel.auto.{step}"
        for name in ("alpha", "std_error", "simulation_error"):
            values[f"{prefix}.{name}"] = number(fit[name], 1)
        values[f"{prefix}.elasticity"] = number(fit["mean_own_elasticity"])
        values[f"{prefix}.markup"] = percent(fit["median_markup"])
        values[f"{prefix}.sigmas"] = number(fit["sigmas"], 0)
        for name in ("p_moments", "p_demand"):
            values[f"{prefix}.{name}"] = number(fit[name], 3)
    return values
