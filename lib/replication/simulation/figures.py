"""The study's figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.labels import ESTIMATORS, PARAMETERS

# The scenarios that the paper draws.
SHOWN = ("no_covariance", "low_covariance")
# The width of every figure, in inches.
WIDTH = 6.5
# The number of bins in a histogram.
BINS = 25
# A histogram spans these quantiles. Its outer bins also hold the values beyond them.
SPAN_QUANTILES = [0.005, 0.995]

# How each estimator's histogram is drawn, and the marker of its mean.
STYLES = {
    "gmm": {"histtype": "stepfilled", "color": "0.82"},
    "gmm_optimal": {"histtype": "step", "color": "C2", "linestyle": ":"},
    "mle_published": {"histtype": "step", "color": "C1", "linestyle": "--"},
    "mle": {"histtype": "step", "color": "C0", "linestyle": "-"},
}
MARKERS = {"gmm": "s", "gmm_optimal": "D", "mle_published": "^", "mle": "o"}


def estimate_histograms(estimates: pd.DataFrame, scenarios: tuple[str, ...] = SHOWN) -> Figure:
    """Histograms of the estimates, with a row for each scenario and a column for each parameter.

    Args:
        estimates: The rows of simulation.csv.
        scenarios: The scenarios to draw.
    """
    figure, grid = plt.subplots(
        len(scenarios), 3, figsize=(WIDTH, 0.6 + 1.7 * len(scenarios)), squeeze=False
    )
    for row, scenario in zip(grid, scenarios, strict=True):
        for axes, (parameter, label) in zip(row, PARAMETERS.items(), strict=True):
            cell = (estimates["scenario"] == scenario) & (estimates["parameter"] == parameter)
            _histograms(axes, estimates[cell], "estimate")
            axes.axvline(TRUTH[parameter], color="0.3", linewidth=0.7)
            axes.set_xlabel(label)
        row[0].set_ylabel(SCENARIOS[scenario].label)
    return _with_legend(figure)


def elasticity_histograms(fits: pd.DataFrame) -> Figure:
    """Histograms of each replication's mean error in own-price elasticities, and absolute error.

    Args:
        fits: The rows of simulation_fits.csv.
    """
    columns = {"elasticity_bias": "Bias", "elasticity_absolute_bias": "Absolute bias"}
    figure, grid = plt.subplots(len(SHOWN), 2, figsize=(WIDTH, 4.2))
    for row, scenario in zip(grid, SHOWN, strict=True):
        rows = fits[fits["scenario"] == scenario]
        for axes, (column, label) in zip(row, columns.items(), strict=True):
            _histograms(axes, rows, column)
            _mark_means(axes, rows, column)
            axes.set_xlabel(f"{label} of own-price elasticities")
        row[0].set_ylabel(SCENARIOS[scenario].label)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    # The legend is filled by columns. This order puts each marker under its histogram.
    order = np.arange(len(handles)).reshape(2, -1).T.ravel()
    figure.legend(
        [handles[k] for k in order], [labels[k] for k in order], loc="outside upper center", ncols=4
    )
    return figure


def likelihood_terms(decomposition: pd.DataFrame) -> Figure:
    """The log-likelihood and its two terms along σ_x, averaged over data sets.

    Each curve is shown less its value at the true σ_x, so the first panel is the sum of the others.

    Args:
        decomposition: The result of `decomposition.decompose`.
    """
    means = decomposition.groupby(["estimator", "sigma_x"]).mean()
    titles = {
        "log_likelihood": "Log-likelihood",
        "covariance_term": "Covariance term",
        "jacobian_term": "Jacobian term",
    }
    figure, row = plt.subplots(1, 3, figsize=(WIDTH, 2.7), sharey=True)
    for axes, (column, title) in zip(row, titles.items(), strict=True):
        for estimator in ("mle", "mle_published"):
            curve = means.loc[estimator]
            at_truth = curve.iloc[np.abs(curve.index - TRUTH["sigma[x]"]).argmin()]
            axes.plot(curve[column] - at_truth[column], label=ESTIMATORS[estimator])
        if column == "log_likelihood":
            axes.plot((at_truth["gmm_loss"] - curve["gmm_loss"]) / 2, label="GMM loss, times −½")
        axes.axvline(TRUTH["sigma[x]"], color="0.3", linewidth=0.7)
        axes.set(title=title, xlabel=PARAMETERS["sigma[x]"])
    row[0].set_ylabel("Change from the true value")
    return _with_legend(figure)


def _histograms(axes: Axes, rows: pd.DataFrame, column: str) -> None:
    """Draws a histogram of the column for each estimator, on common bins."""
    low, high = rows[column].quantile(SPAN_QUANTILES)
    edges = np.linspace(low, high, BINS + 1)
    for estimator, style in STYLES.items():
        values = rows.loc[rows["estimator"] == estimator, column].dropna().clip(low, high)
        axes.hist(values, edges, label=ESTIMATORS[estimator], **style)  # type: ignore[arg-type]


def _mark_means(axes: Axes, rows: pd.DataFrame, column: str) -> None:
    """Marks each estimator's mean above the histograms, each at its own height."""
    axes.margins(y=0.3)
    for level, (estimator, marker) in enumerate(MARKERS.items()):
        mean = rows.loc[rows["estimator"] == estimator, column].mean()
        height = 0.97 - 0.05 * level  # as a share of the axes
        axes.plot(
            mean,
            height,
            marker=marker,
            linestyle="",
            color=STYLES[estimator]["color"],
            markeredgecolor="black",
            markeredgewidth=0.4,
            label="its mean",
            transform=axes.get_xaxis_transform(),
        )


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
