"""A counterfactual in one figure."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from blpmle.diagnostics.figure import BLUE, GREY, ORANGE, ShownFigure, set_title


def draw(
    rows: pd.DataFrame, groups: list[str], totals: pd.DataFrame, level: float, unit: str
) -> Figure:
    """Draw the changes in prices, in shares and in welfare, side by side.

    Args:
        rows: each product's `price`, `price change`, `share change` and `group`.
        groups: the names of the two groups, in the order in which they are drawn.
        totals: the result of `Counterfactual.table`.
        level: the confidence level of its intervals.
        unit: what the totals are for, such as "potential buyer".
    """
    figure = ShownFigure(figsize=(11, 3.6), dpi=110, layout="constrained")
    *scatters, bars = figure.subplots(1, 3)
    for axes, name in zip(scatters, ("price", "share"), strict=True):
        for group, colour in zip(groups, (BLUE, ORANGE), strict=True):
            shown = rows[rows["group"] == group]
            if len(shown):
                points = shown["price"], shown[f"{name} change"]
                axes.plot(*points, ".", ms=4, alpha=0.6, color=colour, label=group, rasterized=True)
        axes.axhline(0, color=GREY, lw=0.8)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel("observed price")
        set_title(axes, f"Change in each {name}")
    if len(rows):
        figure.legend(
            *scatters[0].get_legend_handles_labels(),
            loc="outside lower left",
            ncols=2,
            frameon=False,
            markerscale=2,
        )

    welfare = totals.drop("shares")[::-1]
    labels = [str(name).replace("_", " ") for name in welfare.index]
    half_widths = welfare["upper"] - welfare["change"]
    bars.barh(labels, welfare["change"].fillna(0), xerr=half_widths, color="#BBBBBB", capsize=3)
    bars.axvline(0, color=GREY, lw=0.8)
    bars.locator_params("x", nbins=4)
    bars.set_xlabel(f"per {unit}; {level:.0%} intervals")
    set_title(bars, "Change in welfare" if "welfare" in welfare.index else "Change in earnings")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure
