"""The pricing rule: the conditions that prices satisfy, given demand and marginal costs.

To add another rule, subclass `Bertrand` and return the new class from `pricing_rule`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.layout import Form, Markets
from blpmle.core.layout.form import CONDUCT, MARKUP_SCALE
from blpmle.core.layout.markets import Ownership
from blpmle.core.linalg import solve
from blpmle.core.market.demand import Demand


class Bertrand:
    """Bertrand-Nash pricing with an ownership matrix O. The first-order conditions are

        F = λ q + A (p − c) = 0,    where A_jk = O_jk ∂q_k/∂p_j and q holds the sales.

    Entry O_jk is the weight on product k's profit when product j is priced. Firms maximise profit
    if λ = 1. Any other λ scales their markups, so that at λ = 0 prices equal marginal costs.
    """

    def markup_scale(self, markets: Markets, theta: Tensor) -> Tensor | float:
        """Return λ, which has shape (B, 1) if it is part of θ."""
        form = markets.form
        if MARKUP_SCALE in form.places:
            return theta[:, form.place(MARKUP_SCALE)]
        return form.markup_scale

    def ownership(self, markets: Markets, theta: Tensor) -> Ownership:
        """Return O at θ, which has shape (B, K)."""
        return markets.owners

    def conditions(self, demand: Demand, margins: Tensor, retained: Tensor | float = 1.0) -> Tensor:
        """Evaluate the first-order conditions.

        Args:
            demand: demand at the prices in question.
            margins: the seller's revenue from a unit less its marginal cost, with shape (B, J).
            retained: the fraction of each price that the seller retains after tax.

        Returns:
            F, with shape (B, J).
        """
        ownership = self.ownership(demand.markets, demand.theta)
        scale = self.markup_scale(demand.markets, demand.theta)
        return scale * retained * demand.sales + demand.sales_effects(ownership, margins)

    def markups(self, demand: Demand, owned_slopes: Tensor) -> Tensor:
        """Solve the untaxed conditions for the markups, p − c = −λ A⁻¹ q.

        Args:
            demand: demand at the observed prices.
            owned_slopes: A, with shape (B, J, J).

        Returns:
            p − c, with shape (B, J).
        """
        scale = self.markup_scale(demand.markets, demand.theta)
        return -scale * solve(owned_slopes, demand.sales[..., None])[..., 0]


class Conduct(Bertrand):
    """Firms that coordinate put a weight κ on one another's profits (Miller and Weinberg, 2017).

    The ownership matrix is O + κ D, where D_jk is 1 − O_jk if the owners of j and k both
    coordinate, and zero otherwise. With m the mask of their products, D = m m' − (m m') ∘ O.
    So the coalition counts as one more firm, which keeps the factors of the matrix sparse.
    """

    def ownership(self, markets: Markets, theta: Tensor) -> Ownership:
        kappa = theta[:, markets.form.place(CONDUCT), None]
        change = self.ownership_change(markets)
        weights = pad(markets.profit_weights, (0, 1)) + kappa * change.profit_weights
        return Ownership(change.firms, weights, is_dense=True)

    def ownership_change(self, markets: Markets) -> Ownership:
        """Return D = ∂O/∂κ. After a merger, a firm coordinates if any part of it did."""
        if Conduct not in markets.memory:
            is_marked = markets.groups[CONDUCT] == 1 if CONDUCT in markets.groups else markets.real
            firm_coordinates = (markets.firms * is_marked[..., None]).amax(1, keepdim=True)
            coalition = (markets.firms * firm_coordinates).sum(2, keepdim=True)
            already_counted = coalition * firm_coordinates * markets.profit_weights
            markets.memory[Conduct] = Ownership(
                firms=torch.cat([markets.firms, coalition], dim=2),
                profit_weights=torch.cat([-already_counted, coalition], dim=2),
                is_dense=True,
            )
        return markets.memory[Conduct]


def pricing_rule(form: Form) -> Bertrand:
    """Return a model's pricing rule."""
    return Conduct() if CONDUCT in form.places else Bertrand()
