"""Each fit's interval for α, in one figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from blpmle.diagnostics.figure import BLUE, GREY, ShownFigure, set_title
from blpmle.inference.intervals import Interval
from blpmle.reporting.fonts import legible
from blpmle.reporting.text import printable
from blpmle.side_by_side.column import Column

# The axis reaches this part of its range beyond the finite values, which leaves room for arrows.
MARGIN = 0.12

# An end is left off the axis if it is this many times as far from zero as every estimate.
FAR_RATIO = 10


def draw(columns: Sequence[Column], reported: Interval | None) -> Figure:
    """Draw a row for each fit. An interval that goes beyond the axis ends in an arrow.

    Args:
        columns: the fits.
        reported: the interval that the advice is to report, if any, which is shaded.
    """
    edges = _edges(columns)
    figure = ShownFigure(figsize=(7.5, 1.4 + 0.42 * len(columns)), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color=GREY, lw=0.8)
    if reported is not None:
        axes.axvspan(*np.clip(reported[1:], *edges), color=BLUE, alpha=0.1, lw=0)
    for row, column in enumerate(columns):
        estimate, *ends = column.alpha
        colour = "black" if column.robust is None else BLUE
        axes.plot(np.clip(ends, *edges), [row, row], color=colour, lw=2)
        for end, arrow in zip(ends, "<>", strict=True):
            if end < edges[0] or end > edges[1]:
                axes.plot(np.clip(end, *edges), row, arrow, color=colour, clip_on=False)
        if column.fit.converged:
            axes.plot(estimate, row, "o", color=colour)

    labels, families = legible([_label(column) for column in columns])
    axes.set_yticks(range(len(columns)), labels, fontfamily=families, parse_math=False)
    axes.set(xlim=edges, ylim=(len(columns) - 0.5, -0.5))
    shading = "" if reported is None else " The shaded one is to be reported."
    axes.set_xlabel(f"Blue intervals hold under weak instruments.{shading}")
    axes.spines[["top", "right"]].set_visible(False)
    set_title(axes, "Price sensitivity α, with 95% intervals")
    return figure


def _edges(columns: Sequence[Column]) -> tuple[float, float]:
    """The limits of the axis, which shows zero, the estimates and the ends that are not far off."""
    intervals = [column.alpha for column in columns if column.fit.converged]
    estimates = [interval.estimate for interval in intervals]
    ends = np.array([end for column in columns for end in column.alpha[1:]])
    is_near = np.abs(ends) <= FAR_RATIO * np.abs(estimates).max(initial=0)
    shown = np.array([0.0, *estimates, *ends[is_near]])
    margin = MARGIN * (np.ptp(shown) or 1.0)
    return shown.min() - margin, shown.max() + margin


def _label(column: Column) -> str:
    name = printable(column.name)
    return name if column.fit.converged else f"{name} (not converged)"
