"""The panel results as tables, and as numbers for the paper's prose."""

import numpy as np
import pandas as pd

from replication.automobile.exhibits.robustness_tables import p_value
from replication.panels.automobiles import DRAWS, MORE_DRAWS
from replication.panels.automobiles import STEPS as LIKELIHOODS
from replication.panels.economies import ECONOMIES
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

ESTIMATORS = {"paper": "The paper's MLE", "ours": "Our MLE", "gmm": "Optimal GMM"}
ASSUMED = ["effects", "persistent", "heavy", "all"]  # the economies in which our law is right
SYMBOLS = {
    "alpha": "α",
    "sigma[x]": "σ, x",
    "sigma[prices]": "σ, price",
    "rho": "ρ",
    "ar[xi]": "a, ξ",
    "ar[u]": "a, u",
    "df": "κ",
}
STEPS = {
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
    """Every nonlinear parameter, and every parameter of the law's persistence and tails."""
    body: list[Row | Section] = []
    for name, economy in ECONOMIES.items():
        body.append(Section(economy.title))
        cells = found.loc[name]
        for parameter in filter(cells.index.unique("parameter").__contains__, SYMBOLS):
            row = [SYMBOLS[parameter]]
            for _, x in cells.loc[parameter].reindex(list(ESTIMATORS)).iterrows():
                errors = (
                    number(np.nan if parameter == "df" else x[k], 3) for k in ("bias", "rmse")
                )
                row += [*errors, number(100 * x["coverage"], 1)]
            body.append(row)
    failed = found["failed"].xs("alpha", level="parameter").groupby("estimator").sum()
    notes = (
        f"Each economy has {replications:,} data sets. Cover is the percentage of 95% intervals "
        f"that hold the truth, with a Monte Carlo error near {monte_carlo(replications)}. A σ near "
        "zero takes its interval from its square. We give only coverage for κ, which has no finite "
        "estimate when a sample's tails look normal. Fits that failed are left out: "
        f"{', '.join(f'{failed[x]:.0f}' for x in ESTIMATORS)}, in the order of the columns."
    )
    header: list[Row] = [
        ["", *(Span(title, 3) for title in ESTIMATORS.values())],
        ["", *["Bias", "RMSE", "Cover"] * 3],
    ]
    return Table(header, body, notes)


def monte_carlo(replications: int) -> str:
    """The standard error of a coverage of 95%, in points."""
    return f"{number(100 * np.sqrt(0.95 * 0.05 / replications), 1)} points"


def automobile_table(fits: pd.DataFrame) -> Table:
    few = fits[fits["draws"] == "symmetric"].set_index("step")
    few = few["alpha"].where(few["converged"])
    body: list[Row | Section] = []
    converged = fits[fits["draws"] == "converged"]
    for is_gmm, rows in converged.groupby(~converged["step"].isin(LIKELIHOODS)):
        body.append(
            Section("GMM, with optimal instruments" if is_gmm else "The correct likelihood")
        )
        for _, x in rows.iterrows():
            body.append(
                [
                    STEPS[x["step"]] + ("" if x["converged"] else " (not converged)"),
                    f"{number(x['alpha'], 1)} ({number(x['std_error'], 1)})",
                    number(few.get(x["step"], np.nan), 1),
                    number(x["log_likelihood"], 0),
                    number(x["sigmas"], 0),
                    number(x["mean_own_elasticity"]),
                    percent(x["median_markup"]),
                    *(p_value(x[name]) for name in ("p_moments", "p_demand")),
                ]
            )
    header: list[Row] = [
        ["", "", "α on the", "", "", "", "", Span("Against GMM, p", 2)],
        ["", "α (s.e.)", "AGS draws", "ℓ", "σ's", "Elast.", "Markup", "Both", "Demand"],
    ]
    notes = (
        f"On {DRAWS:,} draws a year from our sampler, and {MORE_DRAWS:,} with all three features, "
        "except where the header says. Effects are for firms and years, in both equations. The "
        "σ's are those above zero, of five. The elasticity is the mean own-price one, and the "
        "markup the median share of price. A p-value is missing where the instruments are too "
        "weak to pass the fit. GMM is clustered by model, and has the effects of the likelihood "
        "that its instruments are built from."
    )
    return Table(header, body, notes)


def numbers(found: pd.DataFrame, cars: pd.DataFrame) -> dict[str, str]:
    values: dict[str, str] = {}
    for (economy, parameter, estimator), x in found.iterrows():
        if parameter == "alpha":
            key = f"panel.{economy}.{parameter}.{estimator}"
            values |= {f"{key}.{name}": number(x[name], 3) for name in ("bias", "rmse")}
            values[f"{key}.coverage"] = percent(x["coverage"], 1)
    ours = found.xs(("alpha", "ours"), level=(1, 2)).loc[ASSUMED]
    every = found.xs("ours", level="estimator").loc[ASSUMED, "coverage"]
    values |= {f"panel.every.{k}": percent(every.agg(k), 1) for k in ("min", "max")}
    values |= {f"panel.coverage.{k}": percent(ours["coverage"].agg(k), 1) for k in ("min", "max")}
    for step, x in cars[cars["draws"] == "converged"].set_index("step").iterrows():
        names = "alpha", "std_error", "simulation_error"
        values |= {f"panel.auto.{step}.{name}": number(x[name], 1) for name in names}
        values[f"panel.auto.{step}.elasticity"] = number(x["mean_own_elasticity"])
        values[f"panel.auto.{step}.markup"] = percent(x["median_markup"])
        values[f"panel.auto.{step}.sigmas"] = number(x["sigmas"], 0)
        values |= {f"panel.auto.{step}.{p}": number(x[p], 3) for p in ("p_moments", "p_demand")}
    return values
