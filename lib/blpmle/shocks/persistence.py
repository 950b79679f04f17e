"""Shocks that persist along each product's series: e_t = A e_{t−1} + v_t.

A is diagonal, with the entries a = (ar[xi], ar[u]), and the innovations v have the scale matrix Σ.
After a gap of g periods, e_t has the location A^g e_{t−g}, and its scale matrix has the entries

    Σ_ij (1 − (a_i a_j)^g) / (1 − a_i a_j).

A series' first row has g = ∞, which is the stationary distribution.
"""

from typing import Self

import numpy as np

from blpmle.core.distributions.component import Conditional
from blpmle.core.layout import Array, Codes, Sample, crossed, is_within
from blpmle.errors import Argument, InputError
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.shocks.base import ShockComponent

# The largest size of an autoregressive coefficient. At one there is no stationary distribution.
LARGEST_AR = 0.999
# A starting coefficient is clipped to this size.
LARGEST_STARTING_AR = 0.97
# At least this many rows must follow another row of their series.
FEWEST_LATER_ROWS = 10
# If each series has an effect, the series must have at least this many rows on average.
SHORTEST_MEAN_LENGTH = 4
# A refusal cites this many of the periods in which a series has two rows.
CITED_DUPLICATES = 2


class Persistence(ShockComponent):
    """First-order autoregressive shocks. The coordinate of a coefficient a is atanh(a).

    Args:
        series: each row's series, with shape (N,).
        periods: each row's period, with shape (N,). A series has at most one row in a period.
        has_effects: whether each series has an absorbed effect.
    """

    stem = "ar"
    option = Argument("persistence", True)
    title = "persistent"
    names = ("ar[xi]", "ar[u]")
    bounds = (-LARGEST_AR, LARGEST_AR)

    def __init__(self, series: Codes, periods: Codes, has_effects: bool = False) -> None:
        self._has_effects = has_effects
        order = np.lexsort([periods, series])
        continues = series[order[1:]] == series[order[:-1]]
        self._previous = np.arange(len(series))
        self._previous[order[1:][continues]] = order[:-1][continues]
        self._gaps = periods - periods[self._previous]  # zero stands for a first row's g = ∞
        self.previous = self._previous
        self.row_types = self._gaps

    @classmethod
    def read(cls, spec: Specification, settings: Settings) -> Self | None:
        return cls.of(spec) if settings.persistence else None

    @classmethod
    def of(cls, spec: Specification) -> Self:
        """Build the component for a model's series and periods.

        Raises:
            InputError: if the data cannot measure persistence.
        """
        series, periods = series_and_periods(spec)
        _refuse_duplicates(spec, series, periods)

        has_density = ~spec.sample.exactly_fitted.all(0)
        _, lengths = np.unique(series[has_density], return_counts=True)
        later_rows = np.sum(lengths - 1)
        if later_rows < FEWEST_LATER_ROWS:
            raise InputError(
                f"`persistence` needs products that recur, and only {later_rows} rows follow "
                "another of their series. Give the Model a `series` column that is the same in "
                "every period."
            )
        has_effects = has_series_effects(spec.sample, series)
        if has_effects and lengths.mean() < SHORTEST_MEAN_LENGTH:
            raise InputError(
                f"The series have {lengths.mean():.1f} rows on average, which is too few to tell "
                "`persistence` from an absorbed effect for each series. That needs "
                f"{SHORTEST_MEAN_LENGTH} rows. Absorb coarser groups, or leave out `persistence`."
            )

        # A row that is fitted exactly becomes a series of its own, and leaves a gap in its old one.
        own_series = -1 - np.arange(len(series))
        return cls(np.where(has_density, series, own_series), periods, has_effects)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return np.tanh(coordinates)

    def coordinates(self, values: Array) -> Array:
        return np.arctanh(values)

    def guess(self, shocks: Array) -> tuple[Array, Array]:
        """Start from the correlation of successive shocks, and leave their innovations."""
        has_previous = self._gaps > 0
        later = shocks[has_previous]
        earlier = shocks[self._previous[has_previous]]
        ar = 2 * np.sum(later * earlier, 0) / np.sum(later**2 + earlier**2, 0)
        ar = ar.clip(-LARGEST_STARTING_AR, LARGEST_STARTING_AR)
        return ar, later - ar * earlier

    def conditional(self, coordinates: np.ndarray, base: Conditional) -> Conditional:
        ar = np.tanh(coordinates)
        gaps = self._gaps[base.rows, None]
        decay = np.where(gaps > 0, ar**gaps, 0)
        accumulation = (1 - _outer(decay)) / (1 - _outer(ar))
        return base._replace(scale=base.scale * accumulation, decay=decay)

    def advice(self, value: float) -> str:
        if self._has_effects:
            return "These shocks do not die out: give each series a trend."
        return "These shocks do not die out: absorb an effect for each series."


def series_and_periods(spec: Specification) -> tuple[Codes, Codes]:
    """Find each row's series and period. A product has a separate series in each place.

    Returns:
        The codes of the series and of the periods, each with shape (N,).

    Raises:
        InputError: if no column follows products through time, or the periods cannot be ordered.
    """
    products = spec.series_codes()
    if products is None:
        raise InputError(
            "`persistence` needs to follow each product through time. Give the Model a `series` "
            "column, or product_ids."
        )
    return crossed([products, spec.timeline.places]), spec.timeline.periods


def has_series_effects(sample: Sample, series: Codes) -> bool:
    """Tell whether the sample absorbs something like an effect for each series.

    Args:
        sample: the data, with its effects.
        series: each row's series, with shape (N,).

    Returns:
        Whether some factor is constant along each series, and has over half as many levels as there
        are series. Rows that both equations fit exactly are ignored.
    """
    rows = np.flatnonzero(~sample.exactly_fitted.all(0))
    series = crossed([series[rows]])
    series_count = series.max() + 1
    for effects in sample.effects:
        for codes in effects.take(rows).factors:
            if is_within(series, codes) and codes.max() + 1 > series_count / 2:
                return True
    return False


def _refuse_duplicates(spec: Specification, series: Codes, periods: Codes) -> None:
    """Raise an InputError if a series has two rows in one period."""
    cells = crossed([series, periods])
    crowded = np.flatnonzero(np.bincount(cells) > 1)
    if not len(crowded):
        return
    pairs = [np.flatnonzero(cells == cell)[:2] for cell in crowded[:CITED_DUPLICATES]]
    places = "; ".join(" and ".join(map(spec.cite, pair)) for pair in pairs)
    raise InputError(
        f"A series can have one row in a period, and {len(crowded):,} periods of a series "
        f"have more, as in {places}. Give `series` a list of columns that tell those rows apart, "
        "such as the product and the region. If no column does, number the twins, with "
        "products['twin'] = products.groupby([your series, your periods]).cumcount(), and "
        "add 'twin' to that list."
    )


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]
