"""How the shocks feed back, through the equilibrium, on their own derivatives in θ.

Let y = (δ, g(c)) be a market's dependent variables, and K = ∂y/∂(s, p). The derivative of y in θ_k
depends on the shares and prices, which depend on y. Its feedback matrix is

    R_k = ∂(∂y/∂θ_k)/∂y = (∂K/∂θ_k) K⁻¹.

The gradient of the likelihood's log Jacobian is −tr R_k. The correction for fixed effects needs
other traces of R_k, and clusters that cut across markets need its diagonal.
"""

from dataclasses import replace

import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Markets
from blpmle.core.linalg import invert, solve, times
from blpmle.core.market.autodiff import gradient
from blpmle.core.market.implied import Implied
from blpmle.core.market.routes import allows_single_precision, demand_at, supply_at

# The step of a forward difference in θ, in natural units, by precision.
DIFFERENCE_STEPS = {torch.float64: 1e-6, torch.float32: 1e-3}

# C columns of changes in δ and g(c), or in s and p. Each array has shape (B, J, C).
Pair = tuple[Tensor, Tensor]


class _LinearisedMarkets:
    """Products with K and with its inverse, from the differentials of the model's equations:

        ds = S_δ dδ + S_p dp    and    F_δ dδ + F_p dp = A dc.

    Attributes:
        by_cost_index: A diag(dc/dg), which is −∂F/∂g, with shape (B, J, J).
    """

    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        self.demand = demand_at(markets, theta, delta)
        self.supply = supply_at(self.demand)
        costs = self.supply.costs + markets.padding
        cost_per_index = self.supply.cost_function.cost_per_index(costs)
        self.by_cost_index = self.supply.owned_slopes * cost_per_index[:, None]

    def shocks(self, shares: Tensor, prices: Tensor) -> Pair:
        """Multiply by K: find the changes in δ and g(c) behind changes in shares and prices."""
        demand, supply = self.demand, self.supply
        delta = solve(demand.by_delta, shares - demand.by_price @ prices)
        conditions = supply.conditions_by_delta @ delta + supply.conditions_by_price @ prices
        return delta, solve(self.by_cost_index, conditions)

    def outcomes(self, delta: Tensor, cost_index: Tensor) -> Pair:
        """Multiply by K⁻¹: find the changes in shares and prices that follow from δ and g(c)."""
        demand, supply = self.demand, self.supply
        conditions = self.by_cost_index @ cost_index - supply.conditions_by_delta @ delta
        prices = solve(supply.conditions_by_price, conditions)
        return demand.by_delta @ delta + demand.by_price @ prices, prices


@torch.enable_grad()
def traces(batch: Batch, theta: Array, implied: Implied, left: Array, right: Array) -> Array:
    """Compute Σ_c left_c' R_k right_c in each market, at S values of θ.

    Args:
        batch: one sample.
        theta: the values, with shape (S, K).
        implied: what the data imply at them.
        left: C columns over the rows of both equations, with shape (N, 2, C).
        right: C more, with the same shape.

    Returns:
        The sums, with shape (S, T, K).
    """
    count, size = theta.shape
    sums = torch.zeros(count, batch.market_count, size, dtype=torch.float64)
    for points, chunk in batch.chunks(torch.zeros(count, dtype=torch.int64)):
        markets = replace(chunk)  # drops what it cached in inference mode, which autograd refuses
        delta = _without_padding(markets, implied.levels[points[:, None], markets.rows, 0])
        step = torch.zeros(len(points), size, dtype=torch.float64, requires_grad=True)
        linearised = _LinearisedMarkets(
            markets, torch.tensor(theta)[points] + step, delta[..., 0] + times(delta[..., 1:], step)
        )
        left_here, right_here = _fewest_columns(
            _by_market(markets, left), _by_market(markets, right)
        )
        shares, prices = linearised.outcomes(*right_here)
        shocks = linearised.shocks(shares.detach(), prices.detach())
        products = _inner_products(left_here, shocks)
        sums[points, markets.market] = gradient(products.sum(1), step)
    return sums.numpy()


@torch.no_grad()
def by_row(
    batch: Batch,
    theta: Array,
    implied: Implied,
    units: Array,
    pair: tuple[Array, Array],
    approximate: bool = False,
) -> Array:
    """Compute each row's contribution to tr R_k, less its contribution to the `traces` of a pair.

    Args:
        batch: one sample.
        theta: θ, with shape (K,).
        implied: what the data imply there.
        units: each parameter's natural unit, with shape (K,).
        pair: the `left` and `right` of `traces`, which may have no columns.
        approximate: whether two or three digits will do.

    Returns:
        The contributions, with shape (N, K).
    """
    left, right = pair
    contributions = torch.zeros(1, batch.row_count + 1, len(theta), dtype=torch.float64)
    single = approximate and allows_single_precision(batch) and left.size == 0
    for points, markets in batch.chunks(torch.tensor([0]), single):
        delta = _without_padding(markets, implied.levels[markets.rows, 0])
        centre = torch.tensor(theta).to(delta).expand(len(points), -1)
        here = _LinearisedMarkets(markets, centre, delta[..., 0])
        primitive = _RowPrimitive(here, _by_market(markets, left), _by_market(markets, right))
        value_here = primitive(here)
        steps = torch.tensor(DIFFERENCE_STEPS[delta.dtype] * units).to(delta)
        derivatives = []
        for length, step in zip(steps, torch.diag(steps), strict=True):
            there = _LinearisedMarkets(
                markets, centre + step, delta[..., 0] + delta[..., 1:] @ step
            )
            derivatives.append((primitive(there) - value_here) / length)
        markets.scatter(torch.stack(derivatives, dim=2).double(), points, contributions)
    return contributions[0, :-1].numpy()


class _RowPrimitive:
    """A function of the markets at a nearby θ, with shape (B, J), whose derivative is `by_row`.

    The model's differentials say that M dy = N d(s, p), so K = M⁻¹ N and R = M⁻¹ (dN K⁻¹ − dM).
    The diagonal of R therefore needs the inverses only at the θ that it is evaluated at, and does
    not need the derivative of F_δ.
    """

    def __init__(self, here: _LinearisedMarkets, left: Pair, right: Pair) -> None:
        def inverse(matrix: Tensor) -> Tensor:
            return invert(matrix.clone(), here.demand.markets.size)[0]

        by_delta = here.supply.conditions_by_delta
        conditions_inverse = inverse(here.supply.conditions_by_price)
        self.delta_per_share = inverse(here.demand.by_delta)
        self.index_per_condition = inverse(here.by_cost_index)
        self.index_per_share = self.index_per_condition @ by_delta @ self.delta_per_share
        self.price_per_delta = -conditions_inverse @ by_delta
        self.price_per_index = conditions_inverse @ here.by_cost_index
        self.left = left
        has_columns = right[0].shape[2] > 0
        self.outcomes = here.outcomes(*right) if has_columns else None

    def __call__(self, there: _LinearisedMarkets) -> Tensor:
        by_price = there.demand.by_price
        index_per_price = self.index_per_condition @ there.supply.conditions_by_price
        index_per_price -= self.index_per_share @ by_price
        shares_per_delta = by_price @ self.price_per_delta + there.demand.by_delta

        # The diagonal of a product X Y is the sum along each row of X ∘ Y'.
        entries = index_per_price * self.price_per_index.mT
        entries -= self.index_per_condition * there.by_cost_index.mT
        entries -= self.delta_per_share * shares_per_delta.mT
        if self.outcomes is None:
            return entries.sum(2)
        return entries.sum(2) - _inner_products(self.left, there.shocks(*self.outcomes))


def _fewest_columns(left: Pair, right: Pair) -> tuple[Pair, Pair]:
    """Return a pair with the same traces, and at most 2 J columns.

    Σ_c left_c' R right_c = tr(R right left'), so the identity and right left' can stand in.
    """
    count, products, columns = left[0].shape
    if columns <= 2 * products:
        return left, right
    identity = torch.eye(2 * products, dtype=left[0].dtype).expand(count, -1, -1)
    outer = torch.cat(right, dim=1) @ torch.cat(left, dim=1).mT
    return (
        (identity[:, :products], identity[:, products:]),
        (outer[:, :products], outer[:, products:]),
    )


def _inner_products(left: Pair, right: Pair) -> Tensor:
    """Sum left ∘ right over the two equations and the columns, giving shape (B, J)."""
    return (left[0] * right[0] + left[1] * right[1]).sum(2)


def _by_market(markets: Markets, columns: Array) -> Pair:
    """Arrange columns of shape (N, 2, C) by market, as one array for each equation."""
    demand, cost = torch.from_numpy(columns).unbind(1)
    return (
        _without_padding(markets, demand[markets.rows]),
        _without_padding(markets, cost[markets.rows]),
    )


def _without_padding(markets: Markets, values: Tensor) -> Tensor:
    """Put values of shape (B, J, ·) in the markets' precision, with zeros for padding."""
    return values.to(markets.real) * markets.real[..., None]
