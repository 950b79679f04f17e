"""The scatter of elasticities, and the profiles in α."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from replication.automobile.exhibits.labels import ESTIMATORS, LIKELIHOODS

BENCHMARKS = ("printed_blp_1995", "printed_gmm_ags", "printed_gmm_optimal")


def elasticity_scatter(elasticities: pd.DataFrame, air: pd.Series) -> Figure:
    """Each MLE's own-price elasticities against those at each printed GMM column."""
    figure, grid = plt.subplots(2, 3, figsize=(6.5, 4.7), sharex=True, sharey=True)
    limits = (elasticities[[*BENCHMARKS, *LIKELIHOODS]].min().min() - 0.2, -1.0)
    groups = (
        (~air, "Without air conditioning", {"color": "C0", "marker": "."}),
        (air, "With air conditioning", {"color": "#f0a848", "marker": "x", "linewidths": 0.5}),
    )
    for panels, estimator in zip(grid, ("mle_published", "mle"), strict=True):
        for axes, benchmark in zip(panels, BENCHMARKS, strict=True):
            axes.axline((-2, -2), slope=1, color="0.5", linewidth=0.6, linestyle="-")
            for rows, label, style in groups:
                x, y = elasticities.loc[rows, benchmark], elasticities.loc[rows, estimator]
                axes.scatter(x, y, s=5, label=label, **{"linewidths": 0, **style})
            axes.set(xlim=limits, ylim=limits, aspect="equal")
        panels[0].set_ylabel(ESTIMATORS[estimator])
    for axes, benchmark in zip(grid[-1], BENCHMARKS, strict=True):
        axes.set_xlabel(f"{ESTIMATORS[benchmark]}, original parameters")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, markerscale=2.5)
    return figure


def profile_plot(profiles: pd.DataFrame, optima: pd.DataFrame) -> Figure:
    """The two likelihoods, the terms of the correct one, and the GMM criterion, against α."""
    figure, (whole, terms, gmm) = plt.subplots(1, 3, figsize=(6.5, 3.1), sharex=True)
    curves = {
        name: frame.set_index("alpha")
        for name, frame in profiles[profiles["converged"]].groupby("estimator")
    }
    for name in LIKELIHOODS:
        values = curves[name]["log_likelihood"]
        whole.plot(values - values.max(), marker="o", markersize=2.5, label=LIKELIHOODS[name])
    maxima = optima[optima["converged"] & (optima["estimator"] == "mle_published")]
    printed = maxima[maxima["start"].str.contains("printed MLE")]
    shortfall = printed["log_likelihood"] - curves["mle_published"]["log_likelihood"].max()
    whole.scatter(
        printed["alpha"], shortfall, 22, "k", marker="x", zorder=3, label="Original estimate"
    )
    whole.set(title="Log-likelihood", ylabel="Difference from the maximum")

    correct = curves["mle"]
    peak = correct["log_likelihood"].idxmax()
    for column, label, colour, dashes in (
        ("covariance", "Covariance term", "C2", "-."),
        ("jacobian", "Jacobian term", "0.55", ":"),
        ("log_costs", "Log-cost term", "C0", "-"),
    ):
        change = correct[column] - correct.loc[peak, column]
        terms.plot(change, label=label, color=colour, linestyle=dashes)
    terms.set(title="Terms of the corrected one", ylabel="Change from the corrected MLE")

    gmm.plot(curves["gmm_cg"]["objective"], marker="o", markersize=2.5)
    gmm.set(title="GMM criterion", ylabel="Value")
    for axes in (whole, terms, gmm):
        axes.set(xlabel=r"$\alpha$", xticks=range(20, 61, 10))
    for axes in (whole, terms):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), labelspacing=0.2)
    return figure
