"""Marginal cost that moves with output, as g(c) = w'γ + γ_q h(s) + u.

The first-order conditions keep their form. Their derivative in prices, F_p, loses
(O ∘ S_p) diag(∂c/∂s) S_p, and so the Jacobian, pass-through and concavity change.
"""

from torch import Tensor

from blpmle.core.layout import OUTPUT, Markets


def output_slopes(markets: Markets, shares: Tensor) -> Tensor:
    """h′(s), (B, J)."""
    if markets.form.log_output:
        return markets.real / (shares + markets.padding)
    return markets.data[OUTPUT][..., 0]


def cost_slopes(markets: Markets, theta: Tensor, shares: Tensor, costs: Tensor) -> Tensor:
    """∂c/∂s, at the marginal costs of these shares."""
    slopes = theta[:, markets.form.place(OUTPUT)] * output_slopes(markets, shares)
    return slopes * costs if markets.form.log_costs else slopes


def marginal_costs(markets: Markets, theta: Tensor, shares: Tensor, base: Tensor) -> Tensor:
    """Those at these shares, from those at h = 0."""
    if OUTPUT not in (form := markets.form).places:
        return base
    quantities = markets.data[OUTPUT][..., 0] * shares
    term = (quantities + markets.padding).log() if form.log_output else quantities
    shift = theta[:, form.place(OUTPUT)] * term
    return base * shift.exp() if form.log_costs else base + shift
