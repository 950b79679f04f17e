"""The study's figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.labels import ESTIMATORS, PARAMETERS

SHOWN = ("no_covariance", "low_covariance")  # the scenarios that the paper draws
STYLES = {
    "gmm": {"histtype": "stepfilled", "color": "0.82"},
    "gmm_optimal": {"histtype": "step", "color": "C2", "linestyle": ":"},
    "mle_published": {"histtype": "step", "color": "C1", "linestyle": "--"},
    "mle": {"histtype": "step", "color": "C0", "linestyle": "-"},
}
MARKERS = {"gmm": "s", "gmm_optimal": "D", "mle_published": "^", "mle": "o"}


def estimate_histograms(estimates: pd.DataFrame, scenarios: tuple[str, ...] = SHOWN) -> Figure:
    figure, grid = plt.subplots(
        len(scenarios), 3, figsize=(6.5, 0.6 + 1.7 * len(scenarios)), squeeze=False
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
    """Each replication's mean over products. A marker above the axes is the mean of those."""
    columns = {"elasticity_bias": "Bias", "elasticity_absolute_bias": "Absolute bias"}
    figure, grid = plt.subplots(len(SHOWN), 2, figsize=(6.5, 4.2))
    for row, scenario in zip(grid, SHOWN, strict=True):
        rows = fits[fits["scenario"] == scenario]
        for axes, (column, label) in zip(row, columns.items(), strict=True):
            _histograms(axes, rows, column)
            axes.margins(y=0.3)
            for level, (estimator, marker) in enumerate(MARKERS.items()):
                axes.plot(
                    rows.loc[rows["estimator"] == estimator, column].mean(),
                    0.97 - 0.05 * level,
                    marker=marker,
                    linestyle="",
                    color=STYLES[estimator]["color"],
                    markeredgecolor="black",
                    markeredgewidth=0.4,
                    label="its mean",
                    transform=axes.get_xaxis_transform(),
                )
            axes.set_xlabel(f"{label} of own-price elasticities")
        row[0].set_ylabel(SCENARIOS[scenario].label)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    order = np.arange(len(handles)).reshape(2, -1).T.ravel()
    figure.legend(
        [handles[k] for k in order], [labels[k] for k in order], loc="outside upper center", ncols=4
    )
    return figure


def likelihood_terms(decomposition: pd.DataFrame) -> Figure:
    """The mean curve over data sets, less its value at the true σ_x: the three panels add up."""
    means = decomposition.groupby(["estimator", "sigma_x"]).mean()
    titles = {
        "log_likelihood": "Log-likelihood",
        "covariance_term": "Covariance term",
        "jacobian_term": "Jacobian term",
    }
    figure, row = plt.subplots(1, 3, figsize=(6.5, 2.7), sharey=True)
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
    """One histogram an estimator. The outer bins also hold the half percent beyond each end."""
    low, high = rows[column].quantile([0.005, 0.995])
    for estimator, style in STYLES.items():
        values = rows.loc[rows["estimator"] == estimator, column].dropna().clip(low, high)
        axes.hist(values, np.linspace(low, high, 26), label=ESTIMATORS[estimator], **style)  # type: ignore[arg-type]


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
