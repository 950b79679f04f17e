"""Batched linear algebra that factors a matrix once, and stays differentiable to any order.

torch's own `solve` and `slogdet` each factor their matrix anew, and the gradient of a product
cannot know that it is symmetric. The classes here avoid both costs.
"""

from typing import Any

import torch
from torch import Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(B, m, n) times (B, n), as (B, m)."""
    return torch.bmm(vector[:, None], matrix.mT)[:, 0]


def with_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Adds diag(diagonal) to a matrix that nothing else refers to, in place."""
    matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
    return matrix


def gram(rows: Tensor, weights: Tensor) -> Tensor:
    """⟨P, P⟩_v = P diag(v) P', for P of shape (B, J, I) and v of shape (B, I)."""
    return _Gram.apply(rows, weights)


class Factored:
    """A batch of square matrices with their factors. A singular one yields NaN or infinity.

    sign: 1 or −1 if the matrices are symmetric and likely definite of that sign. Cholesky's
    method is then tried first; otherwise, and if it fails, LU is used.
    """

    def __init__(self, matrix: Tensor, sign: int = 0) -> None:
        self.matrix, self._sign = matrix, sign
        if sign:
            self._factor, failed = torch.linalg.cholesky_ex(self._signed(matrix.detach()))
            self._sign = 0 if failed.any() else sign
        if not self._sign:
            self._factor, self._pivots, _ = torch.linalg.lu_factor_ex(matrix.detach())

    def solve(self, right: Tensor) -> Tensor:
        """A⁻¹ right, for a right-hand side of shape (B, J) or (B, J, ·)."""
        if right.ndim == 2:
            return self.solve(right[..., None])[..., 0]
        if not torch.is_grad_enabled():
            return self._substitute(right, False)
        return _Solve.apply(self.matrix, right, self, False)

    def log_determinant(self) -> Tensor:
        """log |det A|, as (B,)."""
        return _LogDeterminant.apply(self.matrix, self)

    def transposed_inverse(self) -> Tensor:
        """A⁻ᵀ, which is the derivative of log |det A|. It is not itself differentiable."""
        if self._sign:
            return self._signed(torch.cholesky_inverse(self._factor)).mT
        identity = torch.eye(self.matrix.shape[1], dtype=self.matrix.dtype)
        return self._substitute(identity.expand_as(self.matrix), False).mT

    def _substitute(self, right: Tensor, transposed: bool) -> Tensor:
        if not self._sign:
            return torch.linalg.lu_solve(self._factor, self._pivots, right, adjoint=transposed)
        half = torch.linalg.solve_triangular(self._factor, right, upper=False)
        return self._signed(torch.linalg.solve_triangular(self._factor.mT, half, upper=True))

    def _signed(self, values: Tensor) -> Tensor:
        return -values if self._sign < 0 else values


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(rows, weights)
        return torch.bmm(rows * weights[:, None], rows.mT)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor | None]:
        rows, weights = ctx.saved_tensors
        both_sides = torch.bmm(gradients[0] + gradients[0].mT, rows)
        by_weights = (both_sides * rows).sum(1) / 2 if ctx.needs_input_grad[1] else None
        return both_sides * weights[:, None], by_weights


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, right: Tensor, factored: Factored, transposed: bool
    ) -> Tensor:
        solution = factored._substitute(right, transposed)
        ctx.save_for_backward(matrix, solution)
        ctx.factored, ctx.transposed = factored, transposed
        return solution

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        matrix, solution = ctx.saved_tensors
        by_right = _Solve.apply(matrix, gradients[0], ctx.factored, not ctx.transposed)
        if not ctx.needs_input_grad[0]:
            return None, by_right, None, None
        left, right = (solution, by_right) if ctx.transposed else (by_right, solution)
        return torch.bmm(-left, right.mT), by_right, None, None


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, factored: Factored) -> Tensor:
        ctx.save_for_backward(matrix)
        ctx.factored = factored
        logs = factored._factor.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        return 2 * logs if factored._sign else logs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        inverse = _TransposedInverse.apply(*ctx.saved_tensors, ctx.factored.transposed_inverse())
        return gradients[0][:, None, None] * inverse, None


class _TransposedInverse(torch.autograd.Function):
    """Attaches a known value of A⁻ᵀ to the graph of A."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, value: Tensor) -> Tensor:
        result = value.view_as(value)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (value,) = ctx.saved_tensors
        return -value @ gradients[0].mT @ value, None
