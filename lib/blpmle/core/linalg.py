"""Batched linear algebra. A singular matrix yields NaN or infinity, and never an error."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.linalg import solve_triangular

from blpmle.core.loops import eliminate

SMALL = 400  # up to this size, plain elimination inverts a matrix faster than LAPACK
RIDGE = 1e-9  # what an inverse rests on in a direction that has no curvature
THREADED = 64  # MKL splits a factorisation among its threads from about twice this size


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(B, m, n) times (B, n), as (B, m)."""
    return torch.bmm(vector[:, None], matrix.mT)[:, 0]


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """⟨P, P⟩_v = P diag(v) P', for P of shape (B, J, I) and v of shape (B, I)."""
    return torch.bmm(rows * weights[:, None], rows.mT)


def _by_lu(operation: Callable[..., Sequence[Tensor]], *batches: Tensor) -> Sequence[Tensor]:
    """Once `torch.set_num_threads` has been called, MKL's threads and torch's collide in a batched
    LU factorisation of large matrices, which then hangs or crashes. One at a time is safe."""
    count, size = batches[0].shape[:2]
    if count < 2 or size < THREADED or torch.get_num_threads() == 1:
        return operation(*batches)
    return [torch.stack(parts) for parts in zip(*map(operation, *batches), strict=True)]


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """A⁻¹ B, for B of shape (B, J, ·)."""
    return _by_lu(torch.linalg.solve_ex, matrix, right)[0]


def log_determinant(matrix: Tensor) -> Tensor:
    """log |det A|, which can be differentiated."""
    return _by_lu(torch.linalg.slogdet, matrix)[1]


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonal of the last two dimensions."""
    return matrix.diagonal(dim1=-2, dim2=-1)


class Definite:
    """Symmetric matrices that are positive definite but for rounding, factored once."""

    def __init__(self, matrix: Tensor) -> None:
        self._factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        self._pivots = None
        if failed.any():
            self._factor, self._pivots, _ = _by_lu(torch.linalg.lu_factor_ex, matrix)

    def solve(self, right: Tensor) -> Tensor:
        if self._pivots is not None:
            return torch.linalg.lu_solve(self._factor, self._pivots, right)
        half = solve_triangular(self._factor, right, upper=False)
        return solve_triangular(self._factor.mT, half, upper=True)


def invert(matrix: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ and log |det A|. It may overwrite A, which past each of the `sizes` is ±I."""
    if matrix.shape[1] <= SMALL:
        inverse, logs = eliminate(matrix, sizes)
        return inverse, logs
    factor, pivots, _ = _by_lu(torch.linalg.lu_factor_ex, matrix.mT)
    # A = U' L' P'. MKL solves from the right twice as fast as from the left, in single precision.
    order = torch.lu_unpack(factor, pivots, unpack_data=False)[0]
    half = solve_triangular(factor.mT, order, upper=True, left=False, unitriangular=True)
    inverse = solve_triangular(factor.mT, half, upper=False, left=False)
    return inverse, diagonal(factor).abs().log().sum(1)


def ridged_inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive semidefinite matrix, in any units."""
    own = np.diag(matrix)
    scale = np.outer(*2 * [np.sqrt(np.where(own > 0, own, 1.0))])
    return np.linalg.inv(matrix / scale + RIDGE * np.eye(len(matrix))) / scale


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's function of that name, at a third of its cost for the few parameters of a search."""
    return lapack.dsyev(matrix)[:2]
