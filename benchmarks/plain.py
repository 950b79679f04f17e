"""The likelihood as the paper's appendix writes it, with Hessian tensors and a 2J × 2J Jacobian.

It is the benchmark's baseline, and the tests' independent account of the Jacobian. It is kinder
than the paper's description: markets and firms are not padded, and the inversion is not
differentiated through.
"""

import math

import torch
from torch import Tensor

from blpmle.core.layout import Array, Sample
from blpmle.core.layout.stacking import stack
from blpmle.core.market.inversion import first_guess, squarem

# Iterated seemingly unrelated regression converges to rounding well within this many steps.
REGRESSION_ITERATIONS = 50


def probabilities(delta: Tensor, mu: Tensor) -> Tensor:
    """Compute the logit's choice probabilities, (J, I), from δ, (J,), and μ, (J, I)."""
    exponentials = torch.exp(delta[:, None] + mu)
    return exponentials / (1 + exponentials.sum(0))


def full_jacobian(p: Tensor, w: Tensor, a: Tensor, firm: Tensor) -> tuple[Tensor, Tensor]:
    """d(s, p) / d(δ, c) and the markups, from probabilities (J, I), weights and price slopes."""
    count = len(p)
    same = (firm[:, None] == firm).to(p.dtype)
    eye = torch.eye(count, dtype=p.dtype)
    s_delta = torch.diag(p @ w) - (p * w) @ p.T
    s_price = torch.diag(p @ (w * a)) - (p * w * a) @ p.T
    markups = -torch.linalg.solve(same * s_price, p @ w)

    xi_price = p.new_zeros(count, count)
    xi_delta = p.new_zeros(count, count)
    for own in (torch.nonzero(firm == f)[:, 0] for f in firm.unique()):
        # ∂²P_k / ∂V_j ∂V_l for each agent, over (k, j, l, i), with k and j of one firm.
        p_k = p[own, None, None]
        p_j = p[None, own, None]
        p_l = p[None, None]
        kj = eye[own][:, own, None, None]
        kl = eye[own][:, None, :, None]
        jl = eye[own][None, :, :, None]
        second = p_k * ((kj - p_j) * (kl - p_l) - p_j * (jl - p_l))
        xi_price[own] = torch.einsum("k,kjl->jl", markups[own], second @ (w * a * a))
        xi_delta[own] = torch.einsum("k,kjl->jl", markups[own], second @ (w * a))

    f_price = s_price + same * s_price + xi_price
    prices = -torch.linalg.solve(f_price, torch.cat([s_delta + xi_delta, -same * s_price], 1))
    shares = torch.cat([s_delta, torch.zeros_like(s_delta)], 1) + s_price @ prices
    return torch.cat([shares, prices]), markups


def likelihood_and_gradient(sample: Sample, start: Array) -> tuple[float, Array]:
    """The correct concentrated log-likelihood, and its gradient by automatic differentiation."""
    theta = torch.tensor(start, requires_grad=True)
    count = len(sample.shares)
    outcomes = torch.zeros(2, count, dtype=torch.float64)
    log_jacobian = 0.0
    for t, rows in enumerate(sample.market_rows()):
        market = stack([sample], [(0, t, rows)])
        fixed = theta.detach()[None]
        solution = squarem(market, fixed, first_guess(market, fixed))[0][0]
        w = market.weights[0]
        tastes = theta[:, None] * market.nodes[0]
        mu = market.characteristics[0] @ tastes
        a = market.on_price @ tastes
        p = probabilities(solution, mu)
        s_delta = (torch.diag(p @ w) - (p * w) @ p.T).detach()
        delta = solution - torch.linalg.solve(s_delta, p @ w - market.shares[0])
        p = probabilities(delta, mu)

        # The tensors of one market fill a gigabyte, so their gradient is taken at once.
        jacobian, _ = full_jacobian(p, w, a, torch.tensor(sample.firm[rows]))
        term = torch.linalg.slogdet(jacobian).logabsdet
        (-term).backward(retain_graph=True)
        log_jacobian += term.item()
        del jacobian, term

        s_price = torch.diag(p @ (w * a)) - (p * w * a) @ p.T
        costs = market.prices[0] + torch.linalg.solve(market.owners.matrix[0] * s_price, p @ w)
        outcomes[0, rows] = delta
        outcomes[1, rows] = costs.log() if sample.form.log_costs else costs

    residuals = outcomes - _fitted(sample, outcomes.detach())
    value = -count * (math.log(2 * math.pi) + 1 + torch.logdet(residuals @ residuals.T / count) / 2)
    if sample.form.log_costs:
        value = value - outcomes[1].sum()
    value.backward()
    assert theta.grad is not None
    return value.item() - log_jacobian, theta.grad.numpy()


def _fitted(sample: Sample, outcomes: Tensor) -> Tensor:
    """Xβ and Wγ, by iterated seemingly unrelated regression."""
    design = torch.block_diag(torch.tensor(sample.demand), torch.tensor(sample.cost))
    design = design.unflatten(0, (2, -1))
    precision = torch.eye(2, dtype=torch.float64)
    for _ in range(REGRESSION_ITERATIONS):
        weighted = torch.tensordot(precision, design, 1).flatten(0, 1).T
        fitted = design @ torch.linalg.solve(
            weighted @ design.flatten(0, 1), weighted @ outcomes.flatten()
        )
        precision = torch.linalg.inv((outcomes - fitted) @ (outcomes - fitted).T)
    return fitted
