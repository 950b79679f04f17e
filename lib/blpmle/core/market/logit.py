"""Random-coefficient logit demand."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.linalg import gram, times
from blpmle.core.market.demand import RANGE, Demand


def exponentials(utilities: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """exp(V) in place, and the outside good's, (B, 1, I), up to a factor for each agent."""
    best = utilities.new_zeros(len(utilities), 1, utilities.shape[2])
    least, most = map(float, torch.aminmax(utilities))
    if not most < limit / 2:
        best = utilities.amax(1, keepdim=True).clamp_(min=0)
        utilities.sub_(best)
    if -limit < least <= most < limit / 2:
        return utilities.exp_(), best.exp_()
    # What is under the range becomes zero. Left at its edge, it would count when multiplied by a
    # poor agent's squared price slope.
    odds = utilities.clamp_(min=-limit - 1).exp_()
    return torch.threshold_(odds, math.exp(-limit), 0.0), best.neg_().exp_()


class Logit(Demand):
    def choose(self, utilities: Tensor) -> Tensor:
        # softmax subtracts each agent's best utility, so that nothing overflows.
        return pad(utilities, (0, 0, 0, 1)).softmax(1)[:, :-1]

    @cached_property
    def probabilities(self) -> Tensor:
        if self.utilities.requires_grad:
            return self.choose(self.utilities)
        # A solver may pass through tiny shares, so in double precision it keeps all that it can.
        limit = 700.0 if self.utilities.dtype == torch.float64 else RANGE[torch.float32]
        odds, outside = exponentials(self.utilities.clone(), limit)
        return odds.mul_(outside.add_(odds.sum(1, keepdim=True)).reciprocal_())

    def conditions(self, margins: Tensor) -> Tensor:
        """s + η ∘ P (w a) − (P ∘ M) (w a), with M left as each firm's earnings."""
        markets, p = self.markets, self.probabilities
        earnings = torch.bmm((markets.firms * margins[..., None]).mT, p)
        lost = torch.bmm(earnings * (markets.weights * self.slopes)[:, None], p.mT)
        return self.shares + margins * self.own_slopes - (lost.mT * markets.stakes).sum(2)

    def inclusive_values(self) -> Tensor:
        return pad(self.utilities, (0, 0, 0, 1)).logsumexp(1)

    def response(self, weights: Tensor) -> Tensor:
        """diag(P v) − ⟨P, P⟩_v."""
        p = self.probabilities
        return torch.diag_embed(times(p, weights)) - gram(p, weights)

    def gains(self, margins: Tensor) -> Tensor:
        """P ∘ (η − M), where M = O diag(η) P is what the owner of j expects to earn from i."""
        p = self.probabilities
        return p * (margins[..., None] - self.markets.owned_sums(margins, p))

    def bend(self, margins: Tensor, weights: Tensor) -> Tensor:
        """diag((P ∘ (η − M)) v) − diag(η) G − (O ∘ G) diag(η) + 2 ⟨P ∘ M, P⟩_v, G = ⟨P, P⟩_v."""
        p, eta, gains = self.probabilities, margins[..., None], self.gains(margins)
        across = torch.bmm((eta * p - 2 * gains) * weights[:, None], p.mT)
        within = self.markets.ownership * gram(p, weights) * eta.mT
        return torch.diag_embed(times(gains, weights)) + across - within

    def own_elasticities(self) -> Tensor:
        markets, p = self.markets, self.probabilities
        slopes = self.own_slopes - times(p * p, markets.weights * self.slopes)
        return slopes * markets.prices / (self.shares + markets.padding)
