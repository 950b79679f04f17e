"""Portfolios: the diagonal blocks of the ownership matrix. Markups need nothing outside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from blpmle.core.arrays import Array, Codes

SPREAD = 3  # portfolios are padded to one size with those up to this many times as large


@dataclass(frozen=True)
class Portfolios:
    """G portfolios in each market, of n products and f firms. A portfolio is usually one firm.

    Within a portfolio O = stakes firms'. Without `members`, the one portfolio is the whole market.
    """

    members: Tensor | None  # (B, G, n) the products' places in the market, and 0 for padding
    firms: Tensor  # (B, G, n, f)
    stakes: Tensor  # (B, G, n, f)
    products: int  # J

    @cached_property
    def ownership(self) -> Tensor:
        """(B G, n, n)."""
        return torch.bmm(self.stakes.flatten(0, 1), self.firms.flatten(0, 1).mT)

    @cached_property
    def real(self) -> Tensor:
        """(B G, n, 1) zero for padding."""
        return self.firms.flatten(0, 1).sum(2, keepdim=True)

    @cached_property
    def identity(self) -> Tensor:
        return torch.eye(self.firms.shape[2], dtype=self.firms.dtype)

    @cached_property
    def firms_by_row(self) -> Tensor:
        """(B G, 1, f, n)."""
        return self.firms.flatten(0, 1).mT[:, None].contiguous()

    @cached_property
    def stakes_by_row(self) -> Tensor:
        return self.stakes.flatten(0, 1).mT[:, None].contiguous()

    def select(self, index: Tensor, products: int) -> "Portfolios":
        assert self.members is not None
        parts = (part.index_select(0, index) for part in (self.members, self.firms, self.stakes))
        return Portfolios(next(parts), next(parts), next(parts), products)

    def take(self, values: Tensor) -> Tensor:
        """From (B, J, C) to (B G, n, C). Padding gets another product's values."""
        if self.members is None:
            return values
        taken = values.flatten(0, 1).index_select(0, self._rows)
        return taken.view(-1, self.members.shape[2], values.shape[2])

    def add(self, values: Tensor, into: Tensor) -> None:
        """The reverse of `take`, for values that are zero in the padding."""
        if self.members is None:
            into.add_(values)
        else:
            into.view(-1, into.shape[2]).index_add_(0, self._rows, values.flatten(0, 1))

    def weigh(self, values: Tensor, weights: Tensor) -> Tensor:
        """Values (B G, n, I) times their market's weights (B, 1, I)."""
        if self.members is None:
            return values * weights
        return (values.view(len(weights), -1, values.shape[2]) * weights).view_as(values)

    def take_square(self, matrix: Tensor) -> Tensor:
        """From (B, J, J) to (B G, n, n)."""
        if self.members is None:
            return matrix
        return matrix.view(-1).index_select(0, self._cells).view_as(self.ownership)

    def add_square(self, values: Tensor, into: Tensor) -> None:
        """The reverse of `take_square`. The padding's rows are left out."""
        if self.members is None:
            into.addcmul_(values, self.real)
        else:
            into.view(-1).index_add_(0, self._cells, (values * self.real).reshape(-1))

    @cached_property
    def _rows(self) -> Tensor:
        assert self.members is not None
        first = torch.arange(len(self.members))[:, None, None] * self.products
        return (self.members + first).view(-1)

    @cached_property
    def _cells(self) -> Tensor:
        assert self.members is not None
        rows = self._rows.view(*self.members.shape, 1)
        return (rows * self.products + self.members[:, :, None]).view(-1)


def find_portfolios(owners: Sequence[tuple[Array, Array]], products: int) -> list[Portfolios]:
    """Portfolios, in a few classes of like size. owners: each market's firms, stakes."""
    if all(firms is stakes for firms, stakes in owners):
        return _firms_as_portfolios([firms for firms, _ in owners], products)
    found = [(b, *portfolio) for b, pair in enumerate(owners) for portfolio in _components(*pair)]
    classes = []
    while found:
        size = max(len(rows) for _, rows, _ in found)
        least = _too_small_for(size)
        chosen = [portfolio for portfolio in found if len(portfolio[1]) > least]
        found = [portfolio for portfolio in found if len(portfolio[1]) <= least]
        shape = (len(owners), np.bincount([b for b, _, _ in chosen]).max(), size)
        members, used = np.zeros(shape, np.int64), np.zeros(len(owners), int)
        factors = np.zeros((2, *shape, max(len(columns) for _, _, columns in chosen)))
        for b, rows, columns in chosen:
            members[b, used[b], : len(rows)] = rows
            for factor, whole in zip(factors, owners[b], strict=True):
                factor[b, used[b], : len(rows), : len(columns)] = whole[rows[:, None], columns]
            used[b] += 1
        firms, stakes = torch.from_numpy(factors)
        classes.append(Portfolios(torch.from_numpy(members), firms, stakes, products))
    return classes


def _too_small_for(size: int) -> int:
    """The largest portfolio that is not padded to this size."""
    return size // SPREAD if size > 2 * SPREAD else 0


def _firms_as_portfolios(owners: Sequence[Array], products: int) -> list[Portfolios]:
    """The same where no firm has a stake in another, for all markets at once."""
    owned = np.zeros((len(owners), max(firms.shape[1] for firms in owners), products), bool)
    for slot, firms in zip(owned, owners, strict=True):
        slot[: firms.shape[1], : len(firms)] = firms.T
    sizes, classes = owned.sum(2), []
    while size := int(sizes.max()):
        chosen = sizes > _too_small_for(size)
        market, firm, product = np.nonzero(owned & chosen[..., None])
        group, place = chosen.cumsum(1)[market, firm], owned.cumsum(2)[market, firm, product]
        members = np.zeros((len(owners), group.max(), size), np.int64)
        real = np.zeros((*members.shape, 1))
        members[market, group - 1, place - 1], real[market, group - 1, place - 1] = product, 1
        ones = torch.from_numpy(real)
        classes.append(Portfolios(torch.from_numpy(members), ones, ones, products))
        sizes = np.where(chosen, 0, sizes)
    return classes


def _components(firms: Array, stakes: Array) -> list[tuple[Codes, Codes]]:
    """The products and the firms of each set of firms that hold stakes in one another."""
    portfolio = np.arange(firms.shape[1])
    if stakes is not firms:
        portfolio = connected_components(firms.T @ np.abs(stakes), directed=False)[1]
    of_product = portfolio[firms.argmax(1)]
    return [
        ((of_product == g).nonzero()[0], (portfolio == g).nonzero()[0])
        for g in range(portfolio.max() + 1)
    ]
