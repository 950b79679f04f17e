"""The part of utility that differs among consumers.

Consumer i's utility from product j, without the logit error, is

    V_ji = δ_j + Σ_c x_jc θ_c ν_ci + Σ_m x_jm π_m d_jmi,

where the last sum is over any demographics d that differ by product, such as distances.
"""

import torch
from torch import Tensor

from blpmle.core.layout import ALPHA, Markets
from blpmle.core.layout.form import MATCHES


def taste_coefficients(markets: Markets, theta: Tensor) -> Tensor:
    """Compute each consumer's coefficient on each characteristic, θ_c ν_ci.

    A lognormal price coefficient is α ν_αi exp(Σ θ_c ν_ci), where the sum is over the other tastes
    for price. It is put in α's row, and the rows of those other tastes are zero.

    Args:
        markets: the markets.
        theta: θ for each market, with shape (B, K).

    Returns:
        The coefficients, with shape (B, C, I).
    """
    linear = theta[:, markets.form.tastes, None] * markets.nodes
    if not markets.form.lognormal:
        return linear
    exponent = (linear * _is_in_exponent(markets)).sum(1)
    coefficients = linear * (1 - markets.on_price[:, None])
    coefficients[:, ALPHA] = linear[:, ALPHA] * exponent.exp()
    return coefficients


def taste_derivatives(markets: Markets, theta: Tensor) -> Tensor:
    """Compute the derivative in θ_c of each consumer's coefficient on x_c, as (B, C, I)."""
    if not markets.form.lognormal:
        return markets.nodes
    price_coefficients = taste_coefficients(markets, theta)[:, ALPHA, None]
    derivatives = markets.nodes * torch.where(_is_in_exponent(markets), price_coefficients, 1.0)
    derivatives[:, ALPHA] = price_coefficients[:, 0] / theta[:, ALPHA, None]
    return derivatives


def match_regressors(markets: Markets) -> Tensor:
    """Compute x_jm d_jmi for the M demographics that differ by product, as (B, J, M, I)."""
    assert markets.traits is not None
    characteristics, trait_rows = markets.data[MATCHES].chunk(2, dim=2)
    market = torch.arange(len(characteristics))[:, None, None]
    return characteristics[..., None] * markets.traits[market, trait_rows.long()]


def _is_in_exponent(markets: Markets) -> Tensor:
    """Mark the tastes that a lognormal price coefficient has in its exponent, as (C, 1)."""
    form = markets.form
    return torch.from_numpy((form.on_price & ~form.mask("alpha"))[form.tastes, None])
