"""Shocks that follow e_t = A e_{t−1} + v_t along a series, for a diagonal A.

After a gap of g periods, e has location A^g e_{t−g}, and scale
Σ_ij (1 − (a_i a_j)^g) / (1 − a_i a_j). A series' first row has g = ∞.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from blpmle.core.distributions.component import Component, Conditional
from blpmle.core.layout import Array, Codes, Sample, crossed, is_within, members
from blpmle.errors import InputError
from blpmle.inputs.specification import Specification

FEWEST_STEPS = 10  # rows that follow another of their series
SHORT_SERIES = 4  # with an effect for each series, their mean length must reach this


class Persistence(Component):
    stem, option, title = "ar", "persistence=True", "persistent"
    names, bounds = ("ar[xi]", "ar[u]"), (-0.999, 0.999)

    def __init__(self, series: Codes, periods: Codes, absorbed: bool = False) -> None:
        self._absorbed = absorbed  # whether each series has an effect
        order, previous = np.lexsort([periods, series]), np.arange(len(series))
        follows = series[order[1:]] == series[order[:-1]]
        previous[order[1:][follows]] = order[:-1][follows]
        self.previous = self._previous = previous
        self.kinds = self.gaps = periods - periods[previous]  # zero for a first row

    @classmethod
    def read(cls, spec: Specification, options: Mapping[str, Any]) -> Self | None:
        if not options.get("persistence"):
            return None
        (series, periods), counted = series_and_periods(spec), ~spec.sample.exact.all(0)
        if twins := [rows[:2] for rows in members(crossed([series, periods])) if len(rows) > 1]:
            places = "; ".join(" and ".join(map(spec.cite, rows)) for rows in twins[:2])
            raise InputError(
                f"A series can have one row in a period, and {len(twins):,} periods of a series "
                f"have more, as in {places}. Give `series` a list of columns that tell them apart, "
                "such as the product and the region. If none does, number the twins, with "
                "products['twin'] = products.groupby([your series, your periods]).cumcount(), and "
                "add 'twin' to that list."
            )
        lengths = np.unique(series[counted], return_counts=True)[1]
        if (steps := np.sum(lengths - 1)) < FEWEST_STEPS:
            raise InputError(
                f"`persistence` needs products that recur, and only {steps} rows follow another of "
                "their series. Give the Model a `series` column that is the same in every period."
            )
        if (absorbed := has_series_effects(spec.sample, series)) and (
            size := lengths.mean()
        ) < SHORT_SERIES:
            raise InputError(
                f"The series have {size:.1f} rows on average, which is too few to tell "
                f"`persistence` from an absorbed effect for each of them; that needs "
                f"{SHORT_SERIES}. Absorb coarser groups, or leave out `persistence`."
            )
        # A row that is fitted exactly leaves its series, which then has a gap.
        return cls(np.where(counted, series, -1 - np.arange(len(series))), periods, absorbed)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return np.tanh(coordinates)

    def coordinates(self, values: Array) -> Array:
        return np.arctanh(values)

    def guess(self, errors: Array) -> tuple[Array, Array]:
        now, then = errors[self.gaps > 0], errors[self._previous[self.gaps > 0]]
        ar = (2 * np.sum(now * then, 0) / np.sum(now**2 + then**2, 0)).clip(-0.97, 0.97)
        return ar, now - ar * then

    def shape(self, coordinates: np.ndarray, law: Conditional) -> Conditional:
        ar, gaps = np.tanh(coordinates), self.gaps[law.rows, None]
        decay = ar**gaps * (gaps > 0)
        lost, whole = (1 - x[..., None] * x[..., None, :] for x in (decay, ar))
        return law._replace(scale=law.scale * (lost / whole), decay=decay)

    def advice(self, value: float) -> str:
        cure = "give each series a trend" if self._absorbed else "absorb an effect for each series"
        return f"These shocks do not die out: {cure}."


def series_and_periods(spec: Specification) -> tuple[Codes, Codes]:
    """Each row's series and period. A product has a series of its own in each place."""
    if (series := spec.series_codes()) is None:
        raise InputError(
            "`persistence` needs to follow each product through time. Give the Model a `series` "
            "column, or product_ids."
        )
    return crossed([series, spec.timeline.places]), spec.timeline.periods


def has_series_effects(sample: Sample, series: Codes) -> bool:
    """Whether some factor is about as fine as the series, and constant along each."""
    rows = np.flatnonzero(~sample.exact.all(0))
    series = crossed([series[rows]])
    factors = (codes for effects in sample.effects for codes in effects.take(rows).factors)
    return any(is_within(series, x) and 2 * (x.max() + 1) > series.max() + 1 for x in factors)


tracks = series_and_periods  # TRANSITION
