"""Automatic derivatives for a batch of markets.

No market depends on another, so one backward pass through a sum over markets serves them all.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """Differentiate a function from (B, n) to (B, m), giving (B, m, n).

    The result can itself be differentiated.
    """
    return torch.func.jacrev(lambda x: function(x).sum(0))(point).transpose(0, 1)


def gradient(values: Tensor, theta: Tensor) -> Tensor:
    """Differentiate one value for each market, (B,), in the θ that it was computed from, (B, K)."""
    (derivatives,) = torch.autograd.grad(values.sum(), theta, retain_graph=True)
    return derivatives


def with_derivatives(values: Tensor, theta: Tensor) -> Tensor:
    """Follow each of many values by its derivatives in the θ that it was computed from.

    A backward pass gives u' ∂values/∂θ, which is linear in u. A second backward pass, in u, gives
    one parameter's derivatives of all the values. So this takes K + 1 passes.

    Args:
        values: with shape (B, …).
        theta: with shape (B, K).

    Returns:
        The values and their derivatives, with shape (B, …, 1 + K).
    """
    weights = torch.zeros_like(values, requires_grad=True)
    (weighted,) = torch.autograd.grad(values, theta, weights, create_graph=True)
    derivatives = [gradient(column, weights) for column in weighted.unbind(1)]
    return torch.stack([values.detach(), *derivatives], dim=-1)
