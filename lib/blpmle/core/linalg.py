"""Batched linear algebra. A singular matrix yields NaN or infinity, and never an error."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.linalg import solve_triangular

from blpmle.core.loops import eliminate

# Up to this size, our compiled elimination inverts a matrix faster than LAPACK does.
MAX_ELIMINATION_SIZE = 400

# MKL splits an LU factorisation among its threads from about twice this size.
MIN_THREADED_SIZE = 64

# `ridged_inverse` adds this to the diagonal of a matrix that has been scaled to a unit diagonal.
RIDGE = 1e-9


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices of shape (B, m, n) by vectors of shape (B, n), giving shape (B, m)."""
    return torch.bmm(vector[:, None], matrix.mT)[:, 0]


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """Return P diag(v) P', for `rows` P of shape (B, J, I) and `weights` v of shape (B, I)."""
    return torch.bmm(rows * weights[:, None], rows.mT)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal of the last two dimensions. Writing to it changes the matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Return A⁻¹B, for `matrix` A of shape (B, J, J) and `right` B of shape (B, J, ·)."""
    solution, _ = _safely_batched(torch.linalg.solve_ex, matrix, right)
    return solution


def log_determinant(matrix: Tensor) -> Tensor:
    """Return log |det A|, with shape (B,). It can be differentiated automatically."""
    _, logarithm = _safely_batched(torch.linalg.slogdet, matrix)
    return logarithm


class Definite:
    """Symmetric matrices, positive definite but for rounding, factored once for many solves.

    Args:
        matrix: the matrices, with shape (B, J, J). If Cholesky's method fails on any of them, all
            are factored by LU.
    """

    def __init__(self, matrix: Tensor) -> None:
        self._factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        self._pivots = None
        if failed.any():
            self._factor, self._pivots, _ = _safely_batched(torch.linalg.lu_factor_ex, matrix)

    def solve(self, right: Tensor) -> Tensor:
        """Return A⁻¹ `right`, for `right` of shape (B, J, ·)."""
        if self._pivots is not None:
            return torch.linalg.lu_solve(self._factor, self._pivots, right)
        half_solved = solve_triangular(self._factor, right, upper=False)
        return solve_triangular(self._factor.mT, half_solved, upper=True)


def invert(matrix: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Invert padded matrices.

    Args:
        matrix: A, with shape (B, J, J). It may be overwritten.
        sizes: the size of each one's leading block. The rest must be plus or minus the identity.

    Returns:
        A⁻¹, and log |det A| with shape (B,).
    """
    if matrix.shape[1] <= MAX_ELIMINATION_SIZE:
        inverse, log_determinants = eliminate(matrix, sizes)
        return inverse, log_determinants

    # Factoring A' gives A = U'L'P', so A⁻¹ = P L'⁻¹ U'⁻¹. In single precision, MKL solves from the
    # right twice as fast as from the left.
    factor, pivots, _ = _safely_batched(torch.linalg.lu_factor_ex, matrix.mT)
    permutation, _, _ = torch.lu_unpack(factor, pivots, unpack_data=False)
    half = solve_triangular(factor.mT, permutation, upper=True, left=False, unitriangular=True)
    inverse = solve_triangular(factor.mT, half, upper=False, left=False)
    return inverse, diagonal(factor).abs().log().sum(1)


def ridged_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive semidefinite matrix, with a small ridge that is the same in any units."""
    variances = np.diag(matrix)
    scales = np.sqrt(np.where(variances > 0, variances, 1.0))
    scale_products = np.outer(scales, scales)
    scaled = matrix / scale_products + RIDGE * np.eye(len(matrix))
    return np.linalg.inv(scaled) / scale_products


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors, at a third of NumPy's cost for a small matrix."""
    eigenvalues, eigenvectors, _ = lapack.dsyev(matrix)
    return eigenvalues, eigenvectors


def _safely_batched(
    operation: Callable[..., Sequence[Tensor]], *batches: Tensor
) -> Sequence[Tensor]:
    """Apply an operation that makes LU factors, one matrix at a time if a batch is unsafe.

    Once `torch.set_num_threads` has been called, MKL's threads and torch's collide in a batched LU
    factorisation of large matrices, which then hangs or crashes.
    """
    count, size = batches[0].shape[:2]
    if count < 2 or size < MIN_THREADED_SIZE or torch.get_num_threads() == 1:
        return operation(*batches)
    by_matrix = map(operation, *batches)
    return [torch.stack(outputs) for outputs in zip(*by_matrix, strict=True)]
