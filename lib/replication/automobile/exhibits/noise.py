"""What the draws do to the automobile estimates: two tables, a figure, and the prose's numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from replication.automobile.exhibits.labels import LIKELIHOODS, SIGMA_HEADS, SIGMAS, bracketed
from replication.automobile.exhibits.results import Results
from replication.publishing.formats import number, percent
from replication.publishing.tables import Row, Section, Span, Table

NORMAL_95 = 1.96  # a 95% interval reaches this many standard errors to each side
TITLES = {name: LIKELIHOODS[name] for name in ("mle_published", "mle")} | {"gmm_ags": "GMM"}


def variation_over_draws(draws: pd.DataFrame) -> pd.DataFrame:
    """Summarise how α varies over independent sets of draws.

    Args:
        draws: the file automobile_draws.csv.

    Returns:
        A row for each estimator, rule and number of draws. All but `tried` are statistics of the
        fits that converged.
    """

    def summary(rows: pd.DataFrame) -> pd.Series:
        alpha = rows[(rows["parameter"] == "alpha") & rows["converged"]]
        sigmas = rows[rows["parameter"].isin(SIGMAS) & rows["converged"]]
        statistics = alpha["estimate"].agg(["count", "mean", "std", "min", "max"]).to_dict()
        statistics["tried"] = rows["replicate"].nunique()
        statistics["std_error"] = alpha["std_error"].median()
        statistics["reported"] = alpha["simulation_error"].median()
        statistics["elasticity"] = alpha["mean_own_elasticity"].mean()
        statistics["sigma"] = sigmas["estimate"].mean()
        return pd.Series(statistics)

    return draws.groupby(["estimator", "rule", "draws"], sort=False).apply(summary).sort_index()


def draws_table(found: pd.DataFrame) -> Table:
    """Tabulate the result of `variation_over_draws`."""
    body: list[Row | Section] = []
    for estimator, title in TITLES.items():
        body.append(Section(title))
        for rule, label in (("recipe", "BLP's recipe"), ("ours", "Our sampler")):
            body += [
                [
                    f"{label}, {size:,}",
                    f"{x['count']:.0f} of {x['tried']:.0f}",
                    *(number(x[name], 1) for name in ("mean", "min", "max")),
                    *(number(x[name]) for name in ("std", "reported", "std_error")),
                    *(number(x[name]) for name in ("sigma", "elasticity")),
                ]
                for size, x in found.loc[estimator].loc[rule].iterrows()
            ]
    return Table(
        [
            ["", "", Span("α over samples", 4), Span("A fit's own", 2), Span("Mean", 2)],
            [
                "Draws a year",
                "Fits",
                "Mean",
                "Min.",
                "Max.",
                "S.d.",
                "Sim.",
                "S.e.",
                "σ",
                "Elast.",
            ],
        ],
        body,
        notes="Fits counts the searches that converged, and the other columns are of those. Sim. "
        "and S.e. are the medians of the simulation error and the standard error that a fit "
        "reports for α; on BLP's recipe the first is a lower bound, and on the most draws it is "
        "not measured.",
    )


def draws_plot(draws: pd.DataFrame, results: Results) -> Figure:
    """α on each set of draws, against the printed estimate and its interval."""
    figure, panels = plt.subplots(1, 3, figsize=(6.5, 3.0), sharey=True)
    alphas = draws[(draws["parameter"] == "alpha") & draws["converged"]]
    for axes, (name, title) in zip(panels, TITLES.items(), strict=True):
        printed = results.printed.loc[
            ("gmm_ags" if name == "gmm_ags" else "mle_published", "alpha")
        ]
        centre = printed["estimate"]
        half_width = NORMAL_95 * printed["std_error"]
        axes.axhspan(
            centre - half_width,
            centre + half_width,
            color="0.85",
            label="Printed, with its interval",
        )
        axes.axhline(centre, color="0.5", linewidth=0.6)
        ags = results.ours.loc[(name, "alpha"), "estimate"]
        axes.scatter(0, ags, 26, "k", marker="x", zorder=3, label="The paper's draws")
        own = alphas[alphas["estimator"] == name]
        fresh = own.loc[own["rule"] == "recipe", "estimate"]
        places = 1 + np.linspace(-0.25, 0.25, len(fresh))
        axes.scatter(
            places, fresh, 11, "C1", zorder=3, linewidths=0, label="Fresh, by BLP's recipe"
        )
        ours = own[own["rule"] == "ours"]
        sizes = sorted(set(ours["draws"]))
        order = ours.groupby("draws")["replicate"].transform(lambda x: x - x.mean())
        places = 2 + np.searchsorted(sizes, ours["draws"]) + 0.08 * order
        axes.scatter(
            places, ours["estimate"], 9, "C2", marker="s", zorder=3, lw=0, label="Our sampler"
        )
        axes.set_xticks(range(2 + len(sizes)), ["AGS", "Fresh", *(f"{x:,}" for x in sizes)], size=8)
        axes.set(title=title, xlim=(-0.5, 1.5 + len(sizes)), yscale="log")
    ticks = [x for x in (10, 20, 30, 50, 100, 200, 500) if x < 1.3 * alphas["estimate"].max()]
    panels[0].set_yticks(ticks, map(str, ticks))
    panels[0].set_yticks([], minor=True)
    panels[0].set_ylabel(r"Price coefficient, $\alpha$")
    figure.supxlabel("Draws a year", size=10)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, fontsize=9, columnspacing=1)
    return figure


def powers_table(powers: pd.DataFrame) -> Table:
    """Tabulate the correct MLE when price is divided by each of several powers of income."""
    body = []
    for power, rows in powers.groupby("power"):
        fit = rows.set_index("parameter")["estimate"]
        alpha = rows.iloc[0]
        body.append(
            [
                number(power) + ("" if alpha["converged"] else " (not converged)"),
                number(alpha["log_likelihood"], 1),
                f"{number(fit['alpha'])} {bracketed(alpha['std_error'], 2)}",
                *(number(fit[name]) for name in SIGMAS),
                number(alpha["mean_own_elasticity"]),
                percent(alpha["median_markup"]),
            ]
        )
    return Table(
        [
            ["", "", "", Span("σ", 5), "Mean", "Median"],
            ["λ", "ℓ", "α (s.e.)", *SIGMA_HEADS, "elasticity", "markup"],
        ],
        body,
        notes=f"The correct likelihood, on {powers['draws'].iloc[0]:,} draws a year from our "
        "sampler. Price is divided by income to the power λ, which BLP set to one.",
    )


def noise_numbers(found: pd.DataFrame, powers: pd.DataFrame, results: Results) -> dict[str, str]:
    """Format the numbers that the prose quotes about the draws.

    Args:
        found: the result of `variation_over_draws`.
        powers: the file automobile_powers.csv.
        results: the main results.

    Returns:
        Each number by its name in the paper. Those named `ours` are for our sampler's fewest draws.
    """
    values: dict[str, str] = {}
    for (estimator, rule, size), x in found.iterrows():
        sizes = found.loc[estimator].loc[rule].index
        if rule != "recipe" and size != sizes.min():
            continue
        key = f"{estimator}.{rule}"
        values[f"{key}.draws"] = number(size, 0)
        values |= {f"{key}.{name}": number(x[name], 0) for name in ("count", "tried")}
        values |= {f"{key}.{name}": number(x[name], 1) for name in ("mean", "min", "max")}
        values |= {f"{key}.{name}": number(x[name]) for name in ("std", "reported", "elasticity")}
        if rule == "recipe":
            error = results.ours.loc[(estimator, "alpha"), "std_error"]
            values[f"{key}.times"] = number(x["std"] / error, 0 if x["std"] > 3 * error else 1)
    fits = powers[powers["parameter"] == "alpha"].set_index("power")
    best = fits["log_likelihood"].idxmax()
    sigmas = powers[powers["parameter"].isin(SIGMAS) & (powers["power"] == best)]["estimate"]
    values |= {
        "power.best": number(best),
        "power.gain": number(fits["log_likelihood"][best] - fits["log_likelihood"][1.0], 0),
        "power.sigmas": number((sigmas.round(2) > 0).sum(), 0),
        "power.elasticity": number(fits["mean_own_elasticity"][best]),
    }
    return {f"auto.draws.{name}": text for name, text in values.items()}
