"""A family of distributions on given rows, as a list of components defines it.

The package's docstring defines the symbols.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from blpmle.core.distributions.component import Component, Conditional, DensityGenerator
from blpmle.core.layout import Array, Codes, crossed

# Σ has this many coordinates, and they come last.
SIGMA_SIZE = 3
# The place among the coordinates of the logs of Σ's two standard deviations.
SIGMA_LOG_SDS = slice(-3, -1)
# The imaginary step for which Im g(x + i step) / step is g′(x) (Squire and Trapp, 1998). Nothing
# is subtracted, so the step can be small enough to leave no error.
COMPLEX_STEP = 1e-30
# A starting correlation is clipped to this size, which keeps its coordinate finite.
LARGEST_STARTING_CORRELATION = 0.99


class Process:
    """The structure that the components give to the shocks of N rows.

    Rows of one *type* have the same S and A before heteroskedasticity, so those are computed once
    for each type. There are few types, such as one for each length of gap in a series.

    Args:
        row_count: N.
        components: the departures from the paper's distribution, in the order of their coordinates.

    Attributes:
        size: L, the number of coordinates.
        has_persistence: whether any row's shocks depend on those of an earlier row.
        width: W, the number of lagged shocks in a row.
        previous: the row before each row in its series, or the row itself, with shape (N,).
        fitted_exactly: the shocks that an effect of their own fits exactly, with shape (N, 2).
        shock_counts: k, with shape (N,).
        integrates_exact_shocks: whether a shock that is fitted exactly is integrated out, which
            leaves its row the marginal density of the other shock. A `Restriction` turns this off,
            since it integrates out all the effects.
        row_types: each row's type, with shape (N,).
        type_rows: one row of each type.
        type_counts: the number of rows of each type.
        is_normal: whether the density generator is the normal one.
        has_constant_precision: whether Q is the same in all rows.
        log_sd_design: X, with shape (N, W, ·), for the log standard deviations of the lagged
            shocks. It is None without heteroskedasticity.
        log_sd_indices: the coordinates that multiply X.
        generator_place: the coordinates of the density generator.
        type_indices: all the other coordinates, which act on S and A through the rows' types.
    """

    integrates_exact_shocks = True

    def __init__(self, row_count: int, components: Sequence[Component]) -> None:
        self._places: list[tuple[Component, slice]] = []
        start = 0
        for component in components:
            self._places.append((component, slice(start, start + len(component.names))))
            start += len(component.names)
        self.size = start + SIGMA_SIZE

        self.is_normal = True
        self._generating_component = Component()
        self.generator_place = slice(0)
        self.previous = np.arange(row_count)
        self.fitted_exactly = np.zeros((row_count, 2), bool)
        for component, place in self._places:
            if type(component).generator is not Component.generator:
                self.is_normal = False
                self._generating_component = component
                self.generator_place = place
            if component.previous is not None:
                self.previous = component.previous
            if component.fitted_exactly is not None:
                self.fitted_exactly = component.fitted_exactly
        self.shock_counts = 2 - self.fitted_exactly.sum(1)
        self._later_rows = np.flatnonzero(self.previous != np.arange(row_count))
        self.has_persistence = len(self._later_rows) > 0
        self.width = 4 if self.has_persistence else 2

        factors = [each.row_types for each in components if each.row_types is not None]
        exactness = self.fitted_exactly @ np.array([1, 2])
        self.row_types = crossed([exactness, *factors])
        _, self.type_rows, self.type_counts = np.unique(
            self.row_types, return_index=True, return_counts=True
        )
        cells = (self.row_types, np.arange(row_count))
        self._type_dummies = sparse.csr_array((np.ones(row_count), cells))

        self.log_sd_design, self.log_sd_indices = self._joined_designs()
        is_by_type = np.ones(self.size, bool)
        is_by_type[self.log_sd_indices] = False
        is_by_type[self.generator_place] = False
        self.type_indices = np.flatnonzero(is_by_type)
        self.has_constant_precision = not factors and self.width == 2 and self.log_sd_design is None

    def _joined_designs(self) -> tuple[Array | None, Codes]:
        """The components' designs for the log standard deviations, and their coordinates."""
        designs = []
        indices: list[int] = []
        for component, place in self._places:
            if component.log_sd_design is not None:
                designs.append(component.log_sd_design)
                indices.extend(range(place.start, place.stop))
        design = self.with_lags(np.concatenate(designs, 2)) if designs else None
        return design, np.array(indices, np.int64)

    def with_lags(self, values: Array) -> Array:
        """Append to each row's two values those of its previous row: (N, 2, …) to (N, W, …)."""
        if not self.has_persistence:
            return values
        return np.concatenate([values, values.take(self.previous, 0)], 1)

    def with_lags_adjoint(self, values: Array) -> Array:
        """Add each lag's value to the row that it came from: (N, W, …) to (N, 2, …).

        This turns a gradient in the lagged shocks into a gradient in the shocks. A series' first
        row gives its lags no weight, so they are skipped.
        """
        if not self.has_persistence:
            return values
        result = values[:, :2].copy()
        result[self.previous[self._later_rows]] += values[self._later_rows, 2:]
        return result

    def sums_by_type(self, values: Array) -> Array:
        """Add up the rows of each type: (N, …) to (types, …)."""
        sums = self._type_dummies @ values.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:])

    def bounds(self, fixed: Mapping[str, float]) -> Array:
        """Find the bounds on the coordinates.

        Args:
            fixed: values by name at which to hold parameters. Their two bounds are then equal.

        Returns:
            The lower and the upper bounds, with shape (2, L).
        """
        bounds = np.repeat([[-np.inf], [np.inf]], self.size, 1)
        for component, place in self._places:
            pairs = [
                (fixed[name], fixed[name]) if name in fixed else component.bounds
                for name in component.names
            ]
            ends = component.coordinates(np.reshape(pairs, (-1, 2)).T)
            bounds[:, place] = np.sort(ends, 0)  # a coordinate may fall as its value rises
        return bounds

    def values(self, coordinates: Array) -> tuple[Array, Array]:
        """The components' L − 3 parameters, and the derivative of each in its own coordinate."""
        values: np.ndarray = coordinates[:-SIGMA_SIZE] + 1j * COMPLEX_STEP
        for component, place in self._places:
            values[place] = component.values(values[place])
        return values.real, values.imag / COMPLEX_STEP

    def coordinates(self, values: Array, sigma: Array) -> Array:
        """The L coordinates of the components' L − 3 parameters and of the 2 × 2 matrix Σ."""
        own = [component.coordinates(values[place]) for component, place in self._places]
        sds = np.sqrt(np.diag(sigma))
        limit = LARGEST_STARTING_CORRELATION
        correlation = np.clip(sigma[0, 1] / sds.prod(), -limit, limit)
        return np.hstack([*own, np.log(sds), np.arctanh(correlation)])

    def guess(self, shocks: Array) -> Array:
        """Coordinates to start from, given shocks with shape (N, 2)."""
        values = np.zeros(self.size - SIGMA_SIZE)
        for component, place in self._places:
            values[place], shocks = component.guess(shocks)
        return self.coordinates(values, shocks.T @ shocks / len(shocks))

    def conditional(self, coordinates: np.ndarray) -> Conditional:
        """S and A for each type of row, before heteroskedasticity, at coordinates (…, L)."""
        coordinates = coordinates[..., None, :]  # this axis is for the types
        sds = np.exp(coordinates[..., SIGMA_LOG_SDS])
        correlation = np.tanh(coordinates[..., -1:, None])
        identity = np.eye(2)
        sigma = sds[..., None] * sds[..., None, :] * (identity + correlation * (1 - identity))
        scale = sigma.repeat(len(self.type_rows), -3)
        result = Conditional(scale, np.zeros_like(scale[..., 0]), self.type_rows)
        for component, place in self._places:
            result = component.conditional(coordinates[..., place], result)
        return result

    def roots(self, coordinates: np.ndarray) -> np.ndarray:
        """Factor each type's precision, before heteroskedasticity, as Q = R'R.

        R is C⁻¹ [I, −A], where C is the lower Cholesky factor of S. The factor is written out,
        since LAPACK would conjugate complex coordinates.

        Args:
            coordinates: φ, real or complex, with shape (…, L).

        Returns:
            R, with shape (…, types, 2, W).
        """
        scale, decay, _ = self.conditional(coordinates)
        roots = np.zeros((*scale.shape[:-1], self.width), coordinates.dtype)
        slope_of_u_on_xi = scale[..., 0, 1] / scale[..., 0, 0]
        roots[..., 0, 0] = 1 / np.sqrt(scale[..., 0, 0])
        roots[..., 1, 1] = 1 / np.sqrt(scale[..., 1, 1] - slope_of_u_on_xi * scale[..., 0, 1])
        roots[..., 1, 0] = -slope_of_u_on_xi * roots[..., 1, 1]
        if self.has_persistence:
            roots[..., 2:] = -roots[..., :2] * decay[..., None, :]
        return roots

    def log_sds(self, coordinates: Array) -> Array | None:
        """The logs of the factors that heteroskedasticity puts on the lagged shocks, (N, W)."""
        if self.log_sd_design is None:
            return None
        flat = self.log_sd_design.reshape(-1, len(self.log_sd_indices))
        return (flat @ coordinates[self.log_sd_indices]).reshape(-1, self.width)

    def generator(self, coordinates: Array, distances: Array) -> DensityGenerator:
        """The density generator h at the L coordinates and the N squared distances."""
        own = coordinates[self.generator_place]
        return self._generating_component.generator(own, distances, self.shock_counts)

    def draw(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Draw shocks, with shape (N, 2), from the distribution at the given coordinates."""
        scale, decay, _ = self.conditional(coordinates)
        row_count = len(self.previous)
        unit = rng.standard_normal((2, row_count))
        unit *= self.generator(coordinates, np.zeros(row_count)).mixing_draws(rng)
        shocks = (np.linalg.cholesky(scale)[self.row_types] @ unit.T[..., None])[..., 0]

        # These are the innovations. Each pass doubles the number of earlier ones that a row adds.
        decay = decay[self.row_types]
        previous = self.previous
        for _ in range(row_count.bit_length()):
            shocks += decay * shocks[previous]
            decay = decay * decay[previous]
            previous = previous[previous]

        log_sds = self.log_sds(coordinates)
        return shocks if log_sds is None else shocks * np.exp(log_sds[:, :2])
