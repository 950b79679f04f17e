"""The diagonal blocks of the ownership matrix. Markups need nothing outside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from blpmle.core.layout.sample import Array, Codes

SPREAD = 3  # blocks are padded to one size with those up to this many times as large


@dataclass(frozen=True)
class Blocks:
    """G blocks in each market, of n products and f firms. A block is usually one firm.

    Within a block O = stakes firms'. Without `members`, the one block is the whole market.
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

    def select(self, index: Tensor, products: int) -> "Blocks":
        assert self.members is not None
        parts = (part.index_select(0, index) for part in (self.members, self.firms, self.stakes))
        return Blocks(next(parts), next(parts), next(parts), products)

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


def find_blocks(owners: Sequence[tuple[Array, Array]], products: int) -> list[Blocks]:
    """The blocks of a batch, in a few classes of like size. owners: each market's firms, stakes."""
    found = [(b, *block) for b, pair in enumerate(owners) for block in _components(*pair)]
    classes = []
    while found:
        size = max(len(rows) for _, rows, _ in found)
        least = size // SPREAD if size > 2 * SPREAD else 0
        chosen = [block for block in found if len(block[1]) > least]
        found = [block for block in found if len(block[1]) <= least]
        shape = (len(owners), np.bincount([b for b, _, _ in chosen]).max(), size)
        members, used = np.zeros(shape, np.int64), np.zeros(len(owners), int)
        factors = np.zeros((2, *shape, max(len(columns) for _, _, columns in chosen)))
        for b, rows, columns in chosen:
            members[b, used[b], : len(rows)] = rows
            for factor, whole in zip(factors, owners[b], strict=True):
                factor[b, used[b], : len(rows), : len(columns)] = whole[rows[:, None], columns]
            used[b] += 1
        firms, stakes = torch.from_numpy(factors)
        classes.append(Blocks(torch.from_numpy(members), firms, stakes, products))
    return classes


def _components(firms: Array, stakes: Array) -> list[tuple[Codes, Codes]]:
    """The products and the firms of each set of firms that hold stakes in one another."""
    block = np.arange(firms.shape[1])
    if stakes is not firms:
        block = connected_components(firms.T @ np.abs(stakes), directed=False)[1]
    of_product = block[firms.argmax(1)]
    return [
        ((of_product == g).nonzero()[0], (block == g).nonzero()[0]) for g in range(block.max() + 1)
    ]
