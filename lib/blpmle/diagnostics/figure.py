"""The diagnostics in one figure, drawn without touching pyplot's global state."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from blpmle.core.layout import Array
from blpmle.inputs.specification import Specification
from blpmle.reporting.fonts import legible
from blpmle.results.result import Result

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#C0392B", "#777777"
SHOCKS = (("demand shock ξ", BLUE), ("cost shock u", ORANGE))
MOST_BARS = 10


class ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only after pyplot has been used."""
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
    """pairs: for each shock, earlier and later. shifts: with more draws, in standard errors."""
    figure = ShownFigure(figsize=(11, 6.6), dpi=110, layout="constrained")
    top, bottom = figure.subplots(2, 3)
    _quantiles(top[0], shocks)
    for shock, axes in enumerate(top[1:]):
        if shock < len(shocks):
            _persistence(axes, None if pairs is None else pairs[shock], *SHOCKS[shock])
        else:
            axes.set_axis_off()
    if costs is None:
        set_title(bottom[0], "Negative costs")
        _absent(bottom[0], "Needs firm_ids")
    else:
        _costs(bottom[0], costs, spec.sample.prices)
    _optima(bottom[1], result)
    _draws(bottom[2], shifts)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10.5, fontweight="bold")


def _absent(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _quantiles(axes: Axes, residuals: Array) -> None:
    for side, (name, colour) in zip(residuals, SHOCKS, strict=False):
        values = side[~np.isnan(side)]
        normal = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        axes.plot(normal, np.sort(stats.zscore(values)), ".", ms=3, color=colour, label=name)
    axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
    axes.set(xlabel="normal quantile", ylabel="standardised shock")
    axes.legend(frameon=False, markerscale=3, handletextpad=0.1, loc="upper left")
    set_title(axes, "Normality of the shocks")


def _persistence(axes: Axes, pairs: Array | None, name: str, colour: str) -> None:
    if pairs is None:
        set_title(axes, f"Serial correlation of {name[-1]}")
        return _absent(axes, "Needs product_ids that recur,\nand periods of a known order")
    axes.plot(*pairs, ".", ms=3, alpha=0.5, color=colour, rasterized=True)
    axes.set(xlabel="in the product's previous market", ylabel=name)
    return set_title(axes, f"Serial correlation of {name[-1]}: {stats.pearsonr(*pairs)[0]:.2f}")


def _costs(axes: Axes, costs: Array, prices: Array) -> None:
    ratios = costs[prices > 0] / prices[prices > 0]
    # The far tail is gathered into the end bins, and one edge is at zero.
    low, high = np.quantile(np.append(ratios, 0), [0.005, 0.995])
    low, high = min(low, -0.05), max(high, 1.0)
    width = (high - low) / 40
    edges = width * np.arange(np.floor(low / width), np.ceil(high / width) + 1)
    counts, _ = np.histogram(ratios.clip(edges[0], edges[-1]), edges)
    axes.bar(edges[:-1], counts, width, align="edge", color=np.where(edges[:-1] < 0, RED, BLUE))
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set(xlabel="marginal cost / price", ylabel="products")
    set_title(axes, f"Negative costs: {(costs < 0).sum():,} of {len(costs):,}")


def _optima(axes: Axes, result: Result) -> None:
    mle = result.settings.method == "mle"
    for converged, label, style in ((True, "converged", "o"), (False, "not converged", "x")):
        points = [
            (start + 1, (end.value - result.optima[0].value) * (-1 if mle else 1) + 0.0)
            for end in result.optima
            for start in end.starts
            if end.converged == converged and np.isfinite(end.value)
        ]
        if points:
            axes.plot(*np.transpose(points), style, color=BLUE if converged else RED, label=label)
    axes.axhline(0, color=GREY, lw=0.8, zorder=0)
    low, high = axes.get_ylim()
    axes.set(
        xlabel="start",
        ylabel=f"{'log-likelihood' if mle else 'objective'} less the estimate's",
        xlim=(0.5, sum(len(end.starts) for end in result.optima) + 0.5),
        ylim=(min(low, -1), max(high, 1)),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not all(end.converged for end in result.optima):
        axes.legend(frameon=False)
    set_title(axes, f"Distinct optima: {sum(end.converged for end in result.optima)}")


def _draws(axes: Axes, shifts: pd.Series | None) -> None:
    set_title(axes, "Change with more draws")
    if shifts is None or shifts.isna().all():
        return _absent(axes, "Not measured:\nthe printed diagnostics say why")
    shown = shifts[shifts.abs().rank(ascending=False, method="first") <= MOST_BARS][::-1]
    labels, families = legible(list(shown.index))
    axes.barh(range(len(shown)), shown, color=BLUE)
    axes.set_yticks(range(len(shown)), labels, fontsize=8, parse_math=False, fontfamily=families)
    axes.axvline(0, color=GREY, lw=0.8)
    reach = max(1.0, 1.1 * shown.abs().max())
    axes.set(xlabel="standard errors", xlim=(-reach, reach))
    return None
