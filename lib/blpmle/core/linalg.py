"""Batched linear algebra. A singular matrix yields NaN or infinity, and never an error."""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(B, m, n) times (B, n), as (B, m)."""
    return torch.bmm(vector[:, None], matrix.mT)[:, 0]


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """⟨P, P⟩_v = P diag(v) P', for P of shape (B, J, I) and v of shape (B, I)."""
    return torch.bmm(rows * weights[:, None], rows.mT)


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """A⁻¹ b, for b of shape (B, J)."""
    return torch.linalg.solve_ex(matrix, vector[..., None]).result[..., 0]


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonal of the last two dimensions."""
    return matrix.diagonal(dim1=-2, dim2=-1)


class Definite:
    """Symmetric matrices that are positive definite but for rounding, factored once."""

    def __init__(self, matrix: Tensor) -> None:
        self._factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        self._pivots = None
        if failed.any():
            self._factor, self._pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def solve(self, right: Tensor) -> Tensor:
        if self._pivots is not None:
            return torch.linalg.lu_solve(self._factor, self._pivots, right)
        half = torch.linalg.solve_triangular(self._factor, right, upper=False)
        return torch.linalg.solve_triangular(self._factor.mT, half, upper=True)

    def inverse(self) -> Tensor:
        if self._pivots is not None:
            return self.solve(torch.eye(self._factor.shape[1], dtype=self._factor.dtype))
        return torch.cholesky_inverse(self._factor).mT

    def log_determinant(self) -> Tensor:
        return log_product(self._factor) * (2 if self._pivots is None else 1)


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹, and a factor whose `log_product` is log |det A|."""
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype)
    return torch.linalg.lu_solve(factor, pivots, identity.expand_as(matrix)), factor


def log_product(triangle: Tensor) -> Tensor:
    return diagonal(triangle).abs().log().sum(-1)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's function of that name, at a third of its cost for the few parameters of a search."""
    return lapack.dsyev(matrix)[:2]
