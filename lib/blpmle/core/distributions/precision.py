"""Each row's precision Q_n and log |S_n|, with their derivatives in the coordinates φ.

The package's docstring defines the symbols. The coordinates act in two ways.

Those of Σ and of persistence act through a row's type t, which has the precision P_t. There are
few of these coordinates and few types, so P_t is differentiated numerically: once by the complex
step, which is exact, and a second time by a forward difference.

Those of heteroskedasticity, c, may be many, and differ in their effect on every row. They multiply
the lagged shock a of row n by s_na = exp(X_na c), where X_na is a row of the design. So

    Q_nab = P_tab / (s_na s_nb),      ∂Q_nab/∂c = −Q_nab (X_na + X_nb),

and log |S_n| gains 2 X_na c for each of the row's own two shocks. These give the closed forms here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from blpmle.core.distributions.process import COMPLEX_STEP, Process
from blpmle.core.layout import Array

# The step in a coordinate by which exact first derivatives are differenced into second ones.
DIFFERENCE_STEP = 1e-6


class _ByType(NamedTuple):
    """P_t and log |S_t| before heteroskedasticity, or the same derivative of both."""

    precisions: Array  # (…, types, W, W)
    log_determinants: Array  # (…, types)


class Precision:
    """The precisions of all rows at one value of the coordinates.

    The density reads a precision through z'Qz = tr(Q zz'), and the restricted likelihood reads it
    through another trace. So the derivatives here are those of tr(Q_n M_n), for any symmetric
    matrices M_n that are held fixed. These are called `moments`, and have shape (N, W, W).

    Args:
        process: the family of distributions.
        coordinates: φ, with shape (L,).

    Attributes:
        matrices: Q, with shape (N, W, W), or (1, W, W) if it is the same in all rows.
        log_determinants: log |S|, with shape (N,).
    """

    def __init__(self, process: Process, coordinates: Array) -> None:
        self._process = process
        self._coordinates = coordinates
        levels, self._slopes = _by_type(process, coordinates)
        self.matrices = self._by_row(levels.precisions)
        self.log_determinants = levels.log_determinants.take(process.row_types)

        self._inverse_sds: Array | None = None
        log_sds = process.log_sds(coordinates)
        if log_sds is not None:
            self._inverse_sds = np.exp(-log_sds)
            self.matrices = self._rescaled(self.matrices)
            self.log_determinants += 2 * np.einsum("na,na->n", log_sds[:, :2], self._counted)

    def roots(self) -> Array:
        """R, for which Q = R'R, with shape (N, 2, W), or (1, 2, W) if it is the same in all."""
        roots = self._by_row(self._process.roots(self._coordinates))
        return roots if self._inverse_sds is None else roots * self._inverse_sds[:, None]

    def times(self, vectors: Array) -> Array:
        """Q_n z_n, for vectors z with shape (N, W)."""
        if len(self.matrices) == 1:
            return vectors @ self.matrices[0]
        return np.einsum("nab,nb->na", self.matrices, vectors)

    def slopes_times(self, vectors: Array) -> Array:
        """∂(Q_n z_n)/∂φ, with shape (N, W, L), for vectors z with shape (N, W)."""
        process = self._process
        width = process.width
        # The layout is (types, W, W × L), so that one product with z gives all the slopes.
        tables: Array = np.zeros((len(process.type_rows), width, width, process.size))
        tables[..., process.type_indices] = self._slopes.precisions.transpose(1, 2, 3, 0)
        tables = tables.reshape(len(tables), width, -1)

        scaled = vectors if self._inverse_sds is None else vectors * self._inverse_sds
        if len(tables) == 1 or process.has_constant_precision:
            flat = scaled @ tables[0]
        else:
            flat = scaled[:, None] @ tables.take(process.row_types, 0)
        slopes = flat.reshape(-1, width, process.size)

        if self._inverse_sds is not None:
            assert process.log_sd_design is not None
            slopes *= self._inverse_sds[..., None]
            loadings = _plus_row_sums(self.matrices * vectors[:, None])
            slopes[..., process.log_sd_indices] = -loadings @ process.log_sd_design
        return slopes

    def trace_gradient(self, moments: Array) -> Array:
        """The gradient in φ of Σ_n tr(Q_n M_n), with shape (L,)."""
        process = self._process
        gradient = np.zeros(process.size)
        sums = process.sums_by_type(self._rescaled(moments)).ravel()
        gradient[process.type_indices] = self._slopes.precisions.reshape(-1, len(sums)) @ sums
        if process.log_sd_design is not None:
            by_log_sd = -2 * np.einsum("nab,nab->na", self.matrices, moments)
            gradient[process.log_sd_indices] = np.tensordot(by_log_sd, process.log_sd_design)
        return gradient

    def trace_scores(self, moments: Array) -> Array:
        """The gradient in φ of each row's tr(Q_n M_n), with shape (N, L)."""
        process = self._process
        scores = np.zeros((len(moments), process.size))
        scores[:, process.type_indices] = self._trace_slopes_by_shock(moments).sum(2).T
        if process.log_sd_design is not None:
            by_log_sd = -2 * np.einsum("nab,nab->na", self.matrices, moments)
            scores[:, process.log_sd_indices] = np.einsum(
                "na,nac->nc", by_log_sd, process.log_sd_design
            )
        return scores

    def trace_hessian(self, moments: Array) -> Array:
        """The Hessian in φ of Σ_n tr(Q_n M_n), with shape (L, L)."""
        process = self._process
        by_type = process.type_indices
        hessian = np.zeros((process.size, process.size))
        sums = process.sums_by_type(self._rescaled(moments)).ravel()
        curvatures = self._curvatures.precisions.reshape(len(by_type), len(by_type), -1)
        hessian[by_type[:, None], by_type] = curvatures @ sums

        design = process.log_sd_design
        if design is not None:
            by_design = process.log_sd_indices
            mixed = -2 * np.tensordot(self._trace_slopes_by_shock(moments), design)
            hessian[by_type[:, None], by_design] = mixed
            hessian[by_design[:, None], by_type] = mixed.T
            # This is Σ_ab Q_ab M_ab (X_a + X_b)'(X_a + X_b), summed over the rows.
            weighted = _plus_row_sums(self.matrices * moments) @ design
            hessian[by_design[:, None], by_design] = 2 * np.tensordot(
                design, weighted, ((0, 1), (0, 1))
            )
        return hessian

    def log_determinant_gradient(self) -> Array:
        """The gradient in φ of Σ_n log |S_n|, with shape (L,)."""
        process = self._process
        gradient = np.zeros(process.size)
        gradient[process.type_indices] = self._slopes.log_determinants @ process.type_counts
        if process.log_sd_design is not None:
            own_design = process.log_sd_design[:, :2]
            gradient[process.log_sd_indices] = 2 * np.tensordot(self._counted, own_design)
        return gradient

    def log_determinant_scores(self) -> Array:
        """The gradient in φ of each row's log |S_n|, with shape (N, L)."""
        process = self._process
        scores = np.zeros((len(process.row_types), process.size))
        scores[:, process.type_indices] = self._slopes.log_determinants.T[process.row_types]
        if process.log_sd_design is not None:
            scores[:, process.log_sd_indices] = 2 * np.einsum(
                "na,nac->nc", self._counted, process.log_sd_design[:, :2]
            )
        return scores

    def log_determinant_hessian(self) -> Array:
        """The Hessian in φ of Σ_n log |S_n|, with shape (L, L). That sum is linear in c."""
        process = self._process
        by_type = process.type_indices
        hessian = np.zeros((process.size, process.size))
        hessian[by_type[:, None], by_type] = self._curvatures.log_determinants @ process.type_counts
        return hessian

    @cached_property
    def _counted(self) -> Array:
        """One for each shock whose variance is in log |S|, and zero otherwise, as (N, 2)."""
        exact = self._process.fitted_exactly
        if self._process.integrates_exact_shocks:
            return np.where(exact, 0.0, 1.0)
        return np.ones(exact.shape)

    @cached_property
    def _curvatures(self) -> _ByType:
        """The second derivatives, with two leading dimensions for the types' coordinates."""
        process = self._process
        steps = DIFFERENCE_STEP * np.eye(process.size)[process.type_indices]
        _, moved = _by_type(process, self._coordinates + steps)
        return _ByType(
            (moved.precisions - self._slopes.precisions) / DIFFERENCE_STEP,
            (moved.log_determinants - self._slopes.log_determinants) / DIFFERENCE_STEP,
        )

    def _trace_slopes_by_shock(self, moments: Array) -> Array:
        """Σ_b M_nab ∂Q_nab/∂φ in the types' coordinates, with shape (coordinates, N, W)."""
        rescaled = self._rescaled(moments)
        slopes = self._slopes.precisions
        if slopes.shape[1] == 1 or self._process.has_constant_precision:
            by_shock = rescaled.transpose(1, 0, 2) @ slopes[:, 0].transpose(1, 2, 0)
            return by_shock.transpose(2, 1, 0)
        return np.einsum("lnab,nab->lna", slopes.take(self._process.row_types, 1), rescaled)

    def _by_row(self, by_type: Array) -> Array:
        """Each row's matrix, or a single one that broadcasts if all rows have the same."""
        if len(by_type) == 1 or self._process.has_constant_precision:
            return by_type[:1]
        return by_type.take(self._process.row_types, 0)

    def _rescaled(self, matrices: Array) -> Array:
        """Divide the entry (a, b) of each row's matrix by s_na s_nb."""
        if self._inverse_sds is None:
            return matrices
        return matrices * self._rescaling

    @cached_property
    def _rescaling(self) -> Array:
        assert self._inverse_sds is not None
        return np.einsum("na,nb->nab", self._inverse_sds, self._inverse_sds)


def _by_type(process: Process, coordinates: Array) -> tuple[_ByType, _ByType]:
    """Evaluate P_t and log |S_t| at coordinates with shape (…, L).

    Returns:
        Their levels, and their slopes. The slopes have a dimension for the types' coordinates,
        just before the dimension for the types.
    """
    steps = 1j * COMPLEX_STEP * np.eye(process.size)[process.type_indices]
    roots = process.roots(coordinates[..., None, :] + steps)
    precisions = (roots[..., None] * roots[..., None, :]).sum(-3)
    log_determinants = -2 * np.log(roots[..., 0, 0] * roots[..., 1, 1])

    exact = process.fitted_exactly[process.type_rows]
    if process.integrates_exact_shocks and exact.any():
        # |S| is the variance of one shock, divided by the other shock's entry on Q's diagonal.
        log_diagonal = np.log(precisions[..., [0, 1], [0, 1]])
        log_determinants += np.where(exact, log_diagonal, 0).sum(-1)
        log_determinants[..., exact.all(1)] = 0

    levels = _ByType(precisions[..., 0, :, :, :].real, log_determinants[..., 0, :].real)
    slopes = _ByType(precisions.imag / COMPLEX_STEP, log_determinants.imag / COMPLEX_STEP)
    return levels, slopes


def _plus_row_sums(matrices: Array) -> Array:
    """Add to each diagonal entry the sum of its row, in place, for matrices (N, W, W)."""
    diagonals = np.einsum("naa->na", matrices)
    diagonals += np.einsum("nab->na", matrices)
    return matrices
