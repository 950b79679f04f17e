"""Student's distribution, for shocks with heavy tails.

Its coordinate is τ = 1 / df, so that the normal distribution is the finite point τ = 0. A row with
k shocks, at the squared distance d from their location, has the density generator

    h(d) = (1 + k τ) g(d) + 2 c_k,      g(d) = log(1 + τ d) / τ.

The normalising constant c_k is zero for k = 2. For k = 1, and with ν = 1 / τ, it is

    c_1 = log Γ(ν / 2) − log Γ((ν + 1) / 2) + log(ν / 2) / 2.
"""

from typing import Self

import numpy as np
from scipy import special

from blpmle.core.distributions.component import DensityGenerator, GeneratorDerivatives
from blpmle.core.layout import Array, Codes
from blpmle.errors import Argument
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.shocks.base import ShockComponent

# The fewest degrees of freedom, which give Cauchy's distribution.
LOWEST_DF = 1.0
# The fewest with effects. With fewer, an effect that fits one row of a pair exactly makes the
# likelihood unbounded.
LOWEST_DF_WITH_EFFECTS = 2.0
# The most degrees of freedom. An estimate here means that the shocks are normal.
HIGHEST_DF = 1e6
# The degrees of freedom that a solve starts from.
STARTING_DF = 10.0
# Under this τ d, the formulas for g's derivatives in τ lose digits, and power series replace them.
GENERATOR_SERIES_LIMIT = 1e-3
# Under this τ, the same is true of c_1 and its derivatives.
CONSTANT_SERIES_LIMIT = 0.02
# The coefficients of the power series of c_1 in τ, from the constant term up.
CONSTANT_SERIES = (0, 1 / 4, 0, -1 / 24, 0, 1 / 20)


class StudentGenerator(DensityGenerator):
    """Student's density generator, at each row's squared distance.

    Args:
        tau: τ, the inverse of the degrees of freedom.
        distances: d, with shape (N,).
        sizes: k, with shape (N,).
    """

    def __init__(self, tau: float, distances: Array, sizes: Codes) -> None:
        self._tau = tau
        self._distances = distances
        self._sizes = sizes
        self._base = 1 + tau * distances
        self._power = 1 + sizes * tau
        self._g = np.log1p(tau * distances) / tau
        # Each row's c_k, and its first two derivatives in τ.
        self._constants = np.zeros((3, 1))
        if (sizes == 1).any():
            self._constants = np.where(sizes == 1, _univariate_constant(tau)[:, None], 0.0)

        self.value = self._power * self._g + 2 * self._constants[0]
        self.weights = self._power / self._base
        self.weight_decline = 2 * tau / self._base

    def derivatives(self) -> GeneratorDerivatives:
        g_slope, g_curvature = self._g_derivatives()
        _, constant_slope, constant_curvature = self._constants
        scores = (self._sizes * self._g + self._power * g_slope) / 2 + constant_slope
        weight_slopes = (self._sizes - self._distances) / self._base**2
        curvatures = self._sizes * g_slope + self._power / 2 * g_curvature + constant_curvature
        hessian = np.array([[curvatures.sum()]])
        return GeneratorDerivatives(scores[:, None], weight_slopes[:, None], hessian)

    def _g_derivatives(self) -> tuple[Array, Array]:
        """The first and the second derivative of g(d) in τ."""
        tau = self._tau
        ratio = self._distances / self._base
        first = (ratio - self._g) / tau
        second = (-(ratio**2) - 2 * first) / tau
        is_small = tau * self._distances < GENERATOR_SERIES_LIMIT
        if is_small.any():
            d = self._distances[is_small]
            x = tau * d
            first[is_small] = d**2 * (-1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5)))
            second[is_small] = d**3 * (2 / 3 + x * (-3 / 2 + x * 12 / 5))
        return first, second

    def normal_distances(self) -> Array:
        """Under Student's distribution d / k is F(k, ν), and under the normal one d is χ²(k)."""
        sizes = np.maximum(self._sizes, 1)
        ratios = np.maximum(self._distances, 0) / sizes  # rounding can take a zero below zero
        return special.chdtri(sizes, special.fdtrc(sizes, 1 / self._tau, ratios))

    def mixing_draws(self, rng: np.random.Generator) -> Array:
        """A Student draw is a normal draw divided by the root of an independent χ²(ν) / ν."""
        return (self._tau * rng.chisquare(1 / self._tau, len(self._distances))) ** -0.5


class StudentTails(ShockComponent):
    """Bivariate Student innovations, with the parameter `df`.

    Args:
        with_effects: whether the model absorbs effects, which raises the lower bound on `df`.
    """

    stem = "df"
    option = Argument("shocks", "student")
    title = "Student"
    names = ("df",)
    null_at_bound = True

    def __init__(self, with_effects: bool = False) -> None:
        self.bounds = (LOWEST_DF_WITH_EFFECTS if with_effects else LOWEST_DF, HIGHEST_DF)

    @classmethod
    def read(cls, spec: Specification, settings: Settings) -> Self | None:
        return cls(any(spec.sample.effects)) if settings.shocks == "student" else None

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        return 1 / coordinates

    def coordinates(self, values: Array) -> Array:
        return 1 / values

    def guess(self, shocks: Array) -> tuple[Array, Array]:
        """Student's scale matrix is its covariance times 1 − 2 / df, so the shocks are shrunk."""
        return np.array([STARTING_DF]), shocks * np.sqrt(1 - 2 / STARTING_DF)

    def generator(self, coordinates: Array, distances: Array, sizes: Codes) -> StudentGenerator:
        return StudentGenerator(coordinates[0], distances, sizes)

    def advice(self, value: float) -> str:
        if value > LOWEST_DF_WITH_EFFECTS:  # so it is at the upper bound
            return "The tails are no heavier than normal: leave out `shocks`."
        return "The tails are extreme: check the largest shocks."


def _univariate_constant(tau: float) -> Array:
    """c_1, and its first and second derivatives in τ."""
    if tau < CONSTANT_SERIES_LIMIT:
        series = np.polynomial.Polynomial(CONSTANT_SERIES)
        return np.array([series.deriv(order)(tau) for order in range(3)])

    nu = 1 / tau
    lower = nu / 2
    upper = (nu + 1) / 2
    value = special.gammaln(lower) - special.gammaln(upper) + np.log(lower) / 2
    slope_in_nu = (special.digamma(lower) - special.digamma(upper) + 1 / nu) / 2
    trigammas = special.polygamma(1, [lower, upper])
    curvature_in_nu = (trigammas[0] - trigammas[1]) / 4 - 1 / (2 * nu**2)
    # The chain rule, with dν/dτ = −ν² and d²ν/dτ² = 2ν³.
    slope = -(nu**2) * slope_in_nu
    curvature = nu**4 * curvature_in_nu + 2 * nu**3 * slope_in_nu
    return np.array([value, slope, curvature])
