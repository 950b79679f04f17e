"""Student's law, which is normal at τ = 1 / df = 0. A row with k shocks has

h(d) = (1 + k τ) log(1 + τ d) / τ,   and a further constant if k is one.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import special, stats

from blpmle.core.distributions.component import Component, Falloff
from blpmle.core.layout import Array, Codes
from blpmle.inputs.specification import Specification

HIGHEST_DF = 1e6
NEAR_ZERO = 1e-3  # under this τ d, the derivatives in τ would cancel, and come from a series


def _constant(tau: float) -> Array:
    """log Γ(ν/2) − log Γ((ν + 1)/2) + log(ν/2) / 2 at ν = 1 / τ, and two derivatives in τ."""
    if tau < 20 * NEAR_ZERO:
        series = np.polynomial.Polynomial([0, 1 / 4, 0, -1 / 24, 0, 1 / 20])
        return np.array([series.deriv(order)(tau) for order in range(3)])
    nu, halves = 1 / tau, np.array([1, 1 + tau]) / (2 * tau)
    first = (1 / nu - np.diff(special.digamma(halves))[0]) / 2
    second = -np.diff(special.polygamma(1, halves))[0] / 4 - 1 / (2 * nu**2)
    value = np.log(nu / 2) / 2 - np.diff(special.gammaln(halves))[0]
    return np.array([value, -(nu**2) * first, nu**4 * second + 2 * nu**3 * first])


class Student(Falloff):
    def __init__(self, tau: float, distances: Array, sizes: Codes) -> None:
        self._tau, self._distances, self._sizes = tau, distances, sizes
        self._spread, self._logs = 1 + tau * distances, np.log1p(tau * distances) / tau
        lone, power = sizes == 1, 1 + sizes * tau
        self._constants = np.outer(_constant(tau), lone) if lone.any() else np.zeros((3, 1))
        self.value = power * self._logs + 2 * self._constants[0]
        self.weights, self.fall = power / self._spread, 2 * tau / self._spread

    def in_own(self) -> tuple[Array, Array, Array]:
        tau, d, ratio = self._tau, self._distances, self._distances / self._spread
        first = (ratio - self._logs) / tau
        second = (-(ratio**2) - 2 * first) / tau
        if (near := tau * d < NEAR_ZERO).any():
            x = tau * d[near]
            first[near] = d[near] ** 2 * (-1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5)))
            second[near] = d[near] ** 3 * (2 / 3 + x * (-3 / 2 + x * 12 / 5))
        k, half = self._sizes, (1 + self._sizes * tau) / 2
        slopes = k / 2 * self._logs + half * first + self._constants[1]
        bend = np.sum(k * first + half * second + self._constants[2])
        return slopes[:, None], ((k - d) / self._spread**2)[:, None], np.array([[bend]])

    def normal_distances(self) -> Array:
        sizes = np.maximum(self._sizes, 1)
        return stats.chi2.isf(stats.f.sf(self._distances / sizes, sizes, 1 / self._tau), sizes)

    def stretch(self, rng: np.random.Generator) -> Array:
        return (self._tau * rng.chisquare(1 / self._tau, len(self._distances))) ** -0.5


class Tails(Component):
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

    def falloff(self, coordinates: Array, distances: Array, sizes: Codes) -> Student:
        return Student(coordinates[0], distances, sizes)

    def advice(self, value: float) -> str:
        if value > 2:
            return "The tails are no heavier than normal: leave out `shocks`."
        return "The tails are extreme: check the largest shocks."
