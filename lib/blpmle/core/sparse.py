"""Solving the normal equations of fixed effects, D'WD x = b.

The matrix is sparse, symmetric and positive semidefinite. It is singular whenever some effects are
redundant, as a constant in each of two factors is. `Equations` picks the solver that suits the
matrix's pattern:

    a small matrix                               a dense Cholesky factor
    few entries in each row                      a sparse factor
    a few effects that meet most of the others   a Schur complement on those few
    anything else                                conjugate gradients

Conjugate gradients are quick where the effects are well connected, which is where a factor would
fill in. Where they are slow the effects form a chain, so a sparse factor takes over.
"""

from typing import Protocol

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from blpmle.core.arrays import Array

# Up to this number of effects, a dense factor is the quickest.
MAX_DENSE_SIZE = 160

# Up to this number of effects, a sparse factor is quick however much it fills in.
MAX_FILLED_SIZE = 1_200

# A sparse factor stays sparse if the matrix has at most this many entries in the average row.
MAX_ENTRIES_PER_ROW = 12

# An effect belongs to the dense border if it meets at least this fraction of all the effects.
BORDER_DENSITY = 1 / 16

# This fraction of the diagonal is added to the matrix, so that a singular one can be factored. No
# fitted value depends on how the ridge divides a sum among redundant effects.
RIDGE = 1e-10

# Conjugate gradients stop when the residual has shrunk by this factor.
RESIDUAL_TOLERANCE = 1e-12

# After this many iterations, conjugate gradients give way to a sparse factor.
MAX_ITERATIONS = 250


class Factor(Protocol):
    """A factorisation of a positive definite matrix A."""

    def solve(self, right: Array) -> Array:
        """Return A⁻¹ `right`, for `right` of shape (effects, columns)."""


class Equations:
    """The normal equations of some fixed effects, ready to be solved for any right-hand side.

    Args:
        matrix: D'WD, with shape (effects, effects).

    Raises:
        LinAlgError: if the matrix turns out not to be positive semidefinite. With conjugate
            gradients that is found only in `solve`.
    """

    def __init__(self, matrix: Array | sparse.csr_array) -> None:
        if sparse.issparse(matrix) and matrix.shape[0] <= MAX_DENSE_SIZE:
            matrix = sparse.csr_array(matrix).toarray()
        if not (matrix.diagonal() > 0).all():
            raise LinAlgError("a diagonal entry is not positive")
        self._matrix = matrix
        self._factor = _cheap_factor(matrix)

    def solve(self, right: Array) -> Array:
        """Return a solution for each column of `right`, which must be in the matrix's range."""
        if self._factor is None:
            solution = _conjugate_gradients(self._matrix, right)
            if solution is not None:
                return solution
            self._factor = _sparse_factor(_with_ridge(self._matrix))

        # One step of iterative refinement removes the error that the ridge causes.
        solution = self._factor.solve(right)
        residual = right - self._matrix @ solution
        return solution + self._factor.solve(residual)


class _DenseFactor:
    """The Cholesky factor of a dense matrix."""

    def __init__(self, matrix: Array) -> None:
        self._triangle, failed = lapack.dpotrf(matrix)
        if failed:
            raise LinAlgError("a pivot is not positive")

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self._triangle, right)[0]


class _BorderedFactor:
    """Block elimination of a matrix [[A, B], [B', C]] in which A is sparse and C is small.

    With thousands of markets and a few products, A has the markets' effects and C the products'.
    The border's unknowns solve the Schur complement C − B'A⁻¹B, and the others follow from them.

    Args:
        matrix: the whole matrix, with its rows in any order.
        is_border: a mask of the rows of C.
    """

    def __init__(self, matrix: sparse.csr_array, is_border: np.ndarray) -> None:
        self._interior = np.flatnonzero(~is_border)
        self._border = np.flatnonzero(is_border)
        border_rows = matrix[self._border].toarray()
        coupling = border_rows[:, self._interior]
        self._interior_factor = _sparse_factor(matrix[self._interior][:, self._interior])
        self._response = self._interior_factor.solve(coupling.T)  # A⁻¹B
        complement = border_rows[:, self._border] - coupling @ self._response
        self._border_factor = _DenseFactor(complement)

    def solve(self, right: Array) -> Array:
        interior_right = right[self._interior]
        border = self._border_factor.solve(right[self._border] - self._response.T @ interior_right)
        solution = np.empty(right.shape)
        solution[self._border] = border
        solution[self._interior] = self._interior_factor.solve(interior_right)
        solution[self._interior] -= self._response @ border
        return solution


def _cheap_factor(matrix: Array | sparse.csr_array) -> Factor | None:
    """Factor the matrix with its ridge, or return None if the factor could fill in."""
    if isinstance(matrix, np.ndarray):
        return _DenseFactor(matrix + np.diag(RIDGE * matrix.diagonal()))
    size = matrix.shape[0]
    if size <= MAX_FILLED_SIZE:
        return _sparse_factor(_with_ridge(matrix))

    entries = np.diff(matrix.indptr)
    is_border = entries >= BORDER_DENSITY * size
    if 0 < is_border.sum() <= MAX_FILLED_SIZE:
        meets_border = np.bincount(matrix[np.flatnonzero(is_border)].indices, minlength=size)
        interior_entries = (entries - meets_border)[~is_border]
        if interior_entries.mean() <= MAX_ENTRIES_PER_ROW:
            return _BorderedFactor(_with_ridge(matrix), is_border)
    if entries.mean() <= MAX_ENTRIES_PER_ROW:
        return _sparse_factor(_with_ridge(matrix))
    return None


def _with_ridge(matrix: sparse.csr_array) -> sparse.csr_array:
    ridged = matrix.copy()
    ridged.setdiag((1 + RIDGE) * matrix.diagonal())
    return ridged


def _sparse_factor(matrix: sparse.csr_array) -> Factor:
    """SuperLU's factor without pivoting, which for a symmetric matrix is Cholesky's, rescaled."""
    try:
        factor = splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise LinAlgError(str(error)) from None
    if not (factor.U.diagonal() > 0).all():
        raise LinAlgError("a pivot is not positive")
    return factor


def _conjugate_gradients(matrix: sparse.csr_array, right: Array) -> Array | None:
    """Solve for all the columns at once, which SciPy cannot, with the diagonal as preconditioner.

    Returns:
        The solution, or None if it was not reached in `MAX_ITERATIONS`.
    """
    preconditioner = 1 / matrix.diagonal()[:, None]
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = residual * preconditioner
    squared_norm = _column_products(residual, direction)
    target = RESIDUAL_TOLERANCE**2 * squared_norm
    for _ in range(MAX_ITERATIONS):
        is_unsolved = squared_norm > target
        if not is_unsolved.any():
            return solution
        image = matrix @ direction + RIDGE * direction / preconditioner
        curvature = _column_products(direction, image)
        if not (curvature[is_unsolved] > 0).all():
            raise LinAlgError("a direction has no positive curvature")
        step_length = _ratio(squared_norm, curvature, where=is_unsolved)
        solution += step_length * direction
        residual -= step_length * image

        preconditioned = residual * preconditioner
        previous_norm = squared_norm
        squared_norm = _column_products(residual, preconditioned)
        direction *= _ratio(squared_norm, previous_norm, where=is_unsolved)
        direction += preconditioned
    return None


def _column_products(first: Array, second: Array) -> Array:
    return np.einsum("gc,gc->c", first, second)


def _ratio(numerator: Array, denominator: Array, where: np.ndarray) -> Array:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=where)
