"""The parts of the micro moments in each market, with their derivatives at the observed shares."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Array, Markets
from blpmle.core.layout.survey import Parts
from blpmle.core.market.automatic import at_fixed_shares
from blpmle.core.market.demand import taste_derivatives
from blpmle.core.market.systems import demand_at


def survey_parts(
    parts: Parts, markets: Markets, theta: Tensor, deltas: Tensor, p: Tensor | None
) -> Tensor:
    """(B, 2 M, 1 + K). deltas: δ and its derivatives. p: the logit's probabilities, if it is one.

    For the logit, dP = P ∘ (dV − V̄) as in `closed_forms`.
    """
    chosen, people = markets.market.numpy(), markets.weights.shape[1]
    base, part, product = (torch.from_numpy(x[chosen]) for x in parts[:3])
    values = torch.from_numpy(parts.values[..., :people])
    adder = (part[:, None] == torch.arange(base.shape[1])[:, None]).to(theta.dtype)
    rows, d_delta = (torch.arange(len(chosen))[:, None], product), deltas[..., 1:]
    if p is None:
        with torch.enable_grad():
            theta, delta = theta.clone().requires_grad_(), deltas[..., 0].clone().requires_grad_()
            choices = demand_at(markets, theta, delta).probabilities
            weighted = choices[rows] * values[chosen].to(theta)
            totals = (adder @ weighted.sum(2, keepdim=True))[..., 0]
            each = [at_fixed_shares(total, theta, delta, d_delta) for total in totals.unbind(1)]
        return torch.cat([(base + totals.detach())[..., None], torch.stack(each, 1)], 2)
    x, nu = markets.characteristics, taste_derivatives(markets, theta)
    weighted = p.flatten(0, 1).index_select(0, (rows[0] * p.shape[1] + product).flatten())
    weighted, d_delta = weighted.view(*product.shape, -1), d_delta[..., markets.form.tastes]
    by_agent = p.new_zeros(*base.shape, people)
    for b, market in enumerate(chosen):  # one at a time, since a copy of the values would cost more
        by_agent[b].index_add_(0, part[b], weighted[b].mul_(values[market].to(p)))
    mean = torch.bmm(x.mT, p).mul_(nu).baddbmm_(d_delta.mT, p)
    sums = (pad(nu, (0, 0, 1, 0), value=1) @ weighted.mT).mT
    by_row = sums[..., 1:] * x[rows] + sums[..., :1] * d_delta[rows]
    slopes = pad(adder @ by_row - by_agent @ mean.mT, (0, theta.shape[1] - nu.shape[1]))
    return torch.cat([(base + by_agent.sum(2))[..., None], slopes], 2)


def micro_residuals(parts: Tensor) -> Array:
    """(…, M, 1 + K) the model's values less the survey's, from the parts (…, T, 2 M, 1 + K)."""
    gaps, counted = parts.sum(-3).chunk(2, -2)
    ratios = gaps / counted[..., :1]
    slopes = ratios[..., 1:] - ratios[..., :1] * counted[..., 1:] / counted[..., :1]
    return torch.cat([ratios[..., :1], slopes], -1).numpy()


misses = micro_residuals  # TRANSITION
