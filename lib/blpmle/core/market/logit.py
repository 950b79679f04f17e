"""Random-coefficient logit demand."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.linalg import gram, times
from blpmle.core.market.demand import Demand


class Logit(Demand):
    def choose(self, utilities: Tensor) -> Tensor:
        # softmax subtracts each agent's best utility, so that nothing overflows.
        return pad(utilities, (0, 0, 0, 1)).softmax(1)[:, :-1]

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
