"""The diagnostics in one figure, drawn without touching pyplot's global state."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from blpmle.core.layout import Array
from blpmle.inputs.specification import Specification
from blpmle.reporting.fonts import legible
from blpmle.results.result import Result

BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#C0392B"
GREY = "#777777"

# Each shock's label, symbol and colour.
SHOCK_STYLES = (("demand shock", "ξ", BLUE), ("cost shock", "u", ORANGE))
# The histogram of costs has about this many bins.
COST_BINS = 40
# The histogram gathers this share of the rows at each end into its end bins.
COST_TAIL = 0.005
# The histogram spans at least this range of cost over price, so that it always shows zero.
LEAST_COST_RANGE = (-0.05, 1.0)
# The panel on draws shows at most this many parameters, which are those that move most.
MOST_BARS = 10


class ShownFigure(Figure):
    """A figure that a notebook shows. A plain one shows only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw(
    spec: Specification,
    result: Result,
    shocks: Array,
    costs: Array | None,
    pairs: list[Array] | None,
    shifts: pd.Series | None,
) -> Figure:
    """Draw the six panels. A panel whose data are None says what it needs.

    Args:
        spec: the model and its data.
        result: the fit.
        shocks: the innovations, with shape (equations, N).
        costs: the marginal costs, with shape (N,).
        pairs: for each shock, its earlier and its later values, with shape (2, pairs).
        shifts: the change in each estimate with more draws, in standard errors.

    Returns:
        The figure.
    """
    figure = ShownFigure(figsize=(11, 6.6), dpi=110, layout="constrained")
    top, bottom = figure.subplots(2, 3)
    _draw_quantiles(top[0], shocks)
    for side, axes in enumerate(top[1:]):
        if side < len(shocks):
            _draw_persistence(axes, None if pairs is None else pairs[side], *SHOCK_STYLES[side])
        else:
            axes.set_axis_off()
    _draw_costs(bottom[0], costs, spec.sample.prices)
    _draw_optima(bottom[1], result)
    _draw_shifts(bottom[2], shifts)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def set_title(axes: Axes, text: str) -> None:
    """Give a panel a title in the library's style."""
    axes.set_title(text, loc="left", fontsize=10.5, fontweight="bold")


def _explain_empty(axes: Axes, title: str, reason: str) -> None:
    set_title(axes, title)
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _draw_quantiles(axes: Axes, shocks: Array) -> None:
    """Each standardised shock's quantiles against those of the normal distribution."""
    for shock, (label, symbol, colour) in zip(shocks, SHOCK_STYLES, strict=False):
        values = np.sort(shock[~np.isnan(shock)])
        standardised = (values - values.mean()) / values.std()
        normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        axes.plot(normal, standardised, ".", ms=3, color=colour, label=f"{label} {symbol}")
    axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
    axes.set(xlabel="normal quantile", ylabel="standardised shock")
    axes.legend(frameon=False, markerscale=3, handletextpad=0.1, loc="upper left")
    set_title(axes, "Normality of the shocks")


def _draw_persistence(
    axes: Axes, pairs: Array | None, label: str, symbol: str, colour: str
) -> None:
    """One shock against its value in the product's previous market."""
    title = f"Serial correlation of {symbol}"
    if pairs is None:
        _explain_empty(axes, title, "Needs product_ids that recur,\nand periods of a known order")
        return
    axes.plot(*pairs, ".", ms=3, alpha=0.5, color=colour, rasterized=True)
    axes.set(xlabel="in the product's previous market", ylabel=f"{label} {symbol}")
    set_title(axes, f"{title}: {np.corrcoef(pairs[0], pairs[1])[0, 1]:.2f}")


def _draw_costs(axes: Axes, costs: Array | None, prices: Array) -> None:
    """A histogram of marginal cost over price, with an edge at zero and red bars below it."""
    if costs is None:
        _explain_empty(axes, "Negative costs", "Needs firm_ids")
        return
    ratios = costs[prices > 0] / prices[prices > 0]
    low, high = np.quantile(np.append(ratios, 0), [COST_TAIL, 1 - COST_TAIL])
    low = min(low, LEAST_COST_RANGE[0])
    high = max(high, LEAST_COST_RANGE[1])
    width = (high - low) / COST_BINS
    edges = width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
    counts, _ = np.histogram(ratios.clip(edges[0], edges[-1]), edges)
    axes.bar(edges[:-1], counts, width, align="edge", color=np.where(edges[:-1] < 0, RED, BLUE))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set(xlabel="marginal cost / price", ylabel="products")
    set_title(axes, f"Negative costs: {(costs < 0).sum():,} of {len(costs):,}")


def _draw_optima(axes: Axes, result: Result) -> None:
    """For each start, the criterion where its search ended, less the criterion at the estimate."""
    estimator = result.estimator
    ends = result.optima
    styles = {True: ("converged", "o", BLUE), False: ("not converged", "x", RED)}
    for converged, (label, marker, colour) in styles.items():
        points = [
            (start + 1, estimator.reported_value(end.value - ends[0].value))
            for end in ends
            if end.converged == converged and np.isfinite(end.value)
            for start in end.starts
        ]
        if points:
            axes.plot(*np.transpose(points), marker, color=colour, label=label)
    axes.axhline(0, color=GREY, lw=0.8, zorder=0)
    low, high = axes.get_ylim()
    axes.set(
        xlabel="start",
        ylabel=f"{estimator.criterion_label} less the estimate's",
        xlim=(0.5, sum(len(end.starts) for end in ends) + 0.5),
        ylim=(min(low, -1), max(high, 1)),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not all(end.converged for end in ends):
        axes.legend(frameon=False)
    set_title(axes, f"Distinct optima: {sum(end.converged for end in ends)}")


def _draw_shifts(axes: Axes, shifts: pd.Series | None) -> None:
    """A bar for each of the estimates that more draws move most."""
    title = "Change with more draws"
    if shifts is None or shifts.isna().all():
        _explain_empty(axes, title, "Not measured:\nthe printed diagnostics say why")
        return
    is_shown = shifts.abs().rank(ascending=False, method="first") <= MOST_BARS
    shown = shifts[is_shown][::-1]  # the first parameter goes at the top
    labels, families = legible(list(shown.index))
    axes.barh(range(len(shown)), shown, color=BLUE)
    axes.set_yticks(range(len(shown)), labels, fontsize=8, parse_math=False, fontfamily=families)
    axes.axvline(0, color=GREY, lw=0.8)
    limit = max(1.0, 1.1 * shown.abs().max())
    axes.set(xlabel="standard errors", xlim=(-limit, limit))
    set_title(axes, title)
