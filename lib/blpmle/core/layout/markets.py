"""Markets that are evaluated together, padded to one size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from blpmle.core.layout.form import ALPHA, Form


@dataclass(frozen=True)
class Markets:
    """B markets. A padded product has no share and no owner; a padded agent has no weight.

    Ownership is kept as O = stakes firms', so that products with O cost F, not J, per entry.
    """

    form: Form
    sample: Tensor  # (B,) the sample that each market belongs to
    market: Tensor  # (B,) its number within that sample
    size: Tensor  # (B,) its number of products
    rows: Tensor  # (B, J) the sample's row for each product, −1 for padding
    shares: Tensor  # (B, J)
    characteristics: Tensor  # (B, J, C)
    nodes: Tensor  # (B, C, I)
    weights: Tensor  # (B, I)
    firms: Tensor  # (B, J, F) one where firm f owns product j
    stakes: Tensor  # (B, J, F) the weight on firm f's profit when product j is priced
    groups: Mapping[str, Tensor]  # (B, J) each, with −1 for padding
    data: Mapping[str, Tensor]  # (B, J, ·) each
    traits: Tensor | None = None  # (B, ·, I) the consumers' rows after ν
    matches: Tensor | None = None  # (B, J, I) utility that is no characteristic times a taste

    @property
    def prices(self) -> Tensor:
        return self.characteristics[..., ALPHA]

    @cached_property
    def padding(self) -> Tensor:
        """(B, J) one for padding. On a matrix's diagonal it leaves determinants unchanged."""
        return (self.rows < 0).to(self.shares.dtype)

    @cached_property
    def real(self) -> Tensor:
        return 1 - self.padding

    @cached_property
    def on_price(self) -> Tensor:
        """(C,) one for the terms that multiply the price."""
        return torch.tensor(self.form.on_price[self.form.tastes], dtype=self.shares.dtype)

    @cached_property
    def ownership(self) -> Tensor:
        """O, as (B, J, J)."""
        return torch.bmm(self.stakes, self.firms.mT)

    @cached_property
    def memory(self) -> dict[type, Any]:
        """Where a demand system keeps what it derives from the markets alone."""
        return {}

    def owned_sums(self, scale: Tensor, values: Tensor) -> Tensor:
        """O diag(scale) values, for `scale` of shape (B, J) and `values` of shape (B, J, I)."""
        if 2 * self.firms.shape[2] > self.firms.shape[1]:
            return torch.bmm(self.ownership * scale[:, None], values)
        return torch.bmm(self.stakes, torch.bmm((self.firms * scale[..., None]).mT, values))

    def select(self, index: Tensor, products: int | None = None) -> "Markets":
        """The given markets, which may repeat, cut to `products` columns."""
        return Markets(
            self.form,
            self.sample.index_select(0, index),
            self.market.index_select(0, index),
            self.size.index_select(0, index),
            self.rows[:, :products].index_select(0, index),
            self.shares[:, :products].index_select(0, index),
            self.characteristics[:, :products].index_select(0, index),
            self.nodes[index],
            self.weights[index],
            self.firms[:, :products, :products].index_select(0, index),
            self.stakes[:, :products, :products].index_select(0, index),
            {name: x[:, :products].index_select(0, index) for name, x in self.groups.items()},
            {name: x[:, :products].index_select(0, index) for name, x in self.data.items()},
            None if self.traits is None else self.traits[index],
        )

    def single(self) -> "Markets":
        """The same markets in single precision."""
        names = "shares", "characteristics", "nodes", "weights", "firms", "stakes"
        arrays = {name: getattr(self, name).float() for name in names}
        data = {name: x.float() for name, x in self.data.items()}
        return replace(self, **arrays, data=data)

    def at_prices(self, prices: Tensor) -> "Markets":
        """The same markets with other prices. The observed shares no longer apply."""
        changed = torch.where(self.on_price > 0, prices[..., None], self.characteristics)
        return replace(self, characteristics=changed)

    def gather(self, values: Tensor, points: Tensor) -> Tensor:
        """From values by row, (S, N), to (B, J); `points` says which of the S each market takes."""
        return values[points[:, None], self.rows].masked_fill_(self.rows < 0, 0)

    def scatter(self, values: Tensor, points: Tensor, into: Tensor) -> None:
        """The reverse of `gather`, into an array (S, N + 1, …) whose last row takes the padding."""
        into[points[:, None], self.rows] = values


def stack(samples: Any, members: Any) -> Markets:  # TRANSITION
    from blpmle.core.layout import stacking

    return stacking.stack(samples, members)
