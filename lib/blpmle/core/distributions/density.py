"""−log f at given shocks and coordinates, with its first and second derivatives.

The package's docstring gives the density and defines its symbols. With the weight w_n = h′(d_n),

    ∂(−log f)/∂z_n = w_n Q_n z_n,
    ∂(−log f)/∂φ   = Σ_n [tr(M_n ∂Q_n/∂φ) + ∂log |S_n|/∂φ] / 2,      M_n = w_n z_n z_n',

except in the generator's own coordinates, for which the generator gives the derivatives.
"""

from functools import cached_property

import numpy as np

from blpmle.core.distributions.component import GeneratorDerivatives
from blpmle.core.distributions.precision import Precision
from blpmle.core.distributions.process import Process
from blpmle.core.layout import Array

LOG_TWO_PI = np.log(2 * np.pi)
# A squared distance is raised to this before anything is divided by it.
SMALLEST_DISTANCE = 1e-300
# A convex stand-in for a row's Hessian keeps at least this share of w Q in every direction.
LEAST_CURVATURE_SHARE = 0.1


class Density:
    """The negative log density of the shocks at one point.

    Args:
        process: the family of distributions.
        shocks: e, with shape (N, 2).
        coordinates: φ, with shape (L,).

    Attributes:
        precision: Q and log |S|.
        distances: the squared distances d, with shape (N,).
        weights: h′(d), with shape (N,).
        by_row: each row's term in −log f, with shape (N,).
        value: −log f.
    """

    def __init__(self, process: Process, shocks: Array, coordinates: Array) -> None:
        self.process = process
        self.shocks = shocks
        self.coordinates = coordinates
        self.precision = Precision(process, coordinates)
        self._lagged = process.with_lags(shocks)
        self._precision_times_lagged = self.precision.times(self._lagged)
        self.distances = np.einsum("na,na->n", self._precision_times_lagged, self._lagged)
        self._generator = process.generator(coordinates, self.distances)
        self.weights = self._generator.weights
        constants = LOG_TWO_PI * process.shock_counts
        self.by_row = (constants + self.precision.log_determinants + self._generator.value) / 2
        self.value = float(self.by_row.sum())

    @cached_property
    def lagged_gradient(self) -> Array:
        """The gradient of each row's term in its lagged shocks, w Q z, with shape (N, W)."""
        if self._generator.weight_decline is None:
            return self._precision_times_lagged
        return self.weights[:, None] * self._precision_times_lagged

    @cached_property
    def shock_gradient(self) -> Array:
        """The gradient in the shocks, with shape (N, 2)."""
        return self.process.with_lags_adjoint(self.lagged_gradient)

    @cached_property
    def moments(self) -> Array:
        """M = w z z', with shape (N, W, W)."""
        return np.einsum("na,nb->nab", self.weights[:, None] * self._lagged, self._lagged)

    @cached_property
    def coordinate_gradient(self) -> Array:
        """The gradient in the coordinates, with shape (L,)."""
        precision = self.precision
        gradient = (
            precision.trace_gradient(self.moments) + precision.log_determinant_gradient()
        ) / 2
        if self._generator.weight_decline is not None:
            gradient[self.process.generator_place] = self._generator_derivatives.scores.sum(0)
        return gradient

    def coordinate_scores(self, moments: Array) -> Array:
        """Find each row's term of the gradient in the coordinates.

        Args:
            moments: `self.moments`, plus whatever the restricted likelihood adds to them.

        Returns:
            The scores, with shape (N, L).
        """
        precision = self.precision
        scores = (precision.trace_scores(moments) + precision.log_determinant_scores()) / 2
        if self._generator.weight_decline is not None:
            scores[:, self.process.generator_place] = self._generator_derivatives.scores
        return scores

    def lagged_hessian(self, convex: bool = False) -> Array:
        """Find the Hessian of each row's term in its lagged shocks, w Q + 2 h″ Q z z' Q.

        Args:
            convex: whether to raise it to a semidefinite matrix. With heavy tails it is not one
                for a row that is far from its location.

        Returns:
            The Hessians, with shape (N, W, W), or (1, W, W) if they are the same in all rows.
        """
        decline = self._generator.weight_decline
        if decline is None:
            return self.precision.matrices
        if convex:
            # Along z, the curvature is that of w Q times 1 − decline × d.
            distances = np.maximum(self.distances, SMALLEST_DISTANCE)
            decline = np.minimum(decline, (1 - LEAST_CURVATURE_SHARE) / distances)
        product = self._precision_times_lagged
        outer = np.einsum("na,nb->nab", product * decline[:, None], product)
        return (self.precision.matrices - outer) * self.weights[:, None, None]

    def coordinate_hessians(self) -> tuple[Array, Array]:
        """Find the blocks of the Hessian that involve the coordinates.

        Returns:
            The cross derivatives in each row's lagged shocks and the coordinates, with shape
            (N, W, L), and the Hessian in the coordinates, with shape (L, L).
        """
        precision = self.precision
        mixed = precision.slopes_times(self._lagged)
        hessian = (precision.trace_hessian(self.moments) + precision.log_determinant_hessian()) / 2

        decline = self._generator.weight_decline
        if decline is not None:
            # The weights also move with the coordinates.
            own = self.process.generator_place
            distance_slopes = np.einsum("nal,na->nl", mixed, self._lagged)
            weight_slopes = distance_slopes * (-decline * self.weights / 2)[:, None]
            weight_slopes[:, own] = self._generator_derivatives.weight_slopes
            mixed *= self.weights[:, None, None]
            mixed += np.einsum("na,nl->nal", self._precision_times_lagged, weight_slopes)
            hessian += distance_slopes.T @ weight_slopes / 2
            hessian[own] = hessian[:, own].T
            hessian[own, own] = self._generator_derivatives.hessian
        return mixed, (hessian + hessian.T) / 2

    def standardised(self) -> Array:
        """Transform the shocks into what are independent standard normal draws under this density.

        Returns:
            The innovations R z, with each row's length moved to the same quantile of the normal
            distribution. The shape is (N, 2).
        """
        innovations = (self.precision.roots() @ self._lagged[..., None])[..., 0]
        # If one shock of a row is fitted exactly, the other accounts for the whole distance.
        alone = np.sign(innovations) * np.sqrt(self.distances)[:, None]
        other_is_exact = self.process.fitted_exactly[:, ::-1]
        innovations = np.where(other_is_exact, alone, innovations)
        ratios = self._generator.normal_distances() / np.maximum(self.distances, SMALLEST_DISTANCE)
        return innovations * np.sqrt(ratios)[:, None]

    @cached_property
    def _generator_derivatives(self) -> GeneratorDerivatives:
        return self._generator.derivatives()
