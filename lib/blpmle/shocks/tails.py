"""Student's law. With τ = 1 / df, h(d) = (1 + 2τ) log(1 + τ d) / τ, which is normal at τ = 0."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import stats

from blpmle.core.laws.part import Falloff, Part
from blpmle.core.layout import Array
from blpmle.inputs.specification import Specification

HIGHEST_DF = 1e6
NEAR_ZERO = 1e-3  # under this τ d, the derivatives in τ would cancel, and come from a series


class Student(Falloff):
    def __init__(self, tau: float, distances: Array) -> None:
        self._tau, self._distances, self._spread = tau, distances, 1 + tau * distances
        self._logs = np.log1p(tau * distances) / tau
        self.value, self.weights = (1 + 2 * tau) * self._logs, (1 + 2 * tau) / self._spread
        self.fall = 2 * tau / self._spread

    def in_own(self) -> tuple[Array, Array, Array]:
        tau, d, ratio = self._tau, self._distances, self._distances / self._spread
        first = (ratio - self._logs) / tau
        second = (-(ratio**2) - 2 * first) / tau
        if (near := tau * d < NEAR_ZERO).any():
            x = tau * d[near]
            first[near] = d[near] ** 2 * (-1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5)))
            second[near] = d[near] ** 3 * (2 / 3 + x * (-3 / 2 + x * 12 / 5))
        slopes, bend = self._logs + (0.5 + tau) * first, np.sum(2 * first + (0.5 + tau) * second)
        return slopes[:, None], ((2 - d) / self._spread**2)[:, None], np.array([[bend]])

    def normal_distances(self) -> Array:
        return -2 * stats.f.logsf(self._distances / 2, 2, 1 / self._tau)

    def stretch(self, rng: np.random.Generator) -> Array:
        return (self._tau * rng.chisquare(1 / self._tau, len(self._distances))) ** -0.5


class Tails(Part):
    stem, option, title = "df", "shocks='student'", "Student"
    names, null_at_bound = ("df",), True

    def __init__(self, with_effects: bool = False) -> None:
        # Under two, effects that fit one row of a pair make the likelihood unbounded.
        self.bounds = 2.0 if with_effects else 1.0, HIGHEST_DF

    @classmethod
    def read(cls, spec: Specification, options: Mapping[str, Any]) -> Self | None:
        return cls(any(spec.sample.effects)) if options.get("shocks") == "student" else None

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return 1 / coordinates

    def coordinates(self, values: Array) -> Array:
        return 1 / values

    def guess(self, errors: Array) -> tuple[Array, Array]:
        return np.array([10.0]), errors * np.sqrt(0.8)

    def falloff(self, coordinates: Array, distances: Array) -> Student:
        return Student(coordinates[0], distances)

    def advice(self, value: float) -> str:
        if value > 2:
            return "The tails are no heavier than normal: leave out `shocks`."
        return "The tails are extreme: check the largest shocks."
