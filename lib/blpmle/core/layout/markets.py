"""Markets that are evaluated together, padded to one size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blpmle.core.arrays import Array, Codes
from blpmle.core.layout.form import ALPHA, Form
from blpmle.core.layout.sample import Sample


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


def stack(samples: Sequence[Sample], members: Sequence[tuple[int, int, Codes]]) -> Markets:
    """The markets of the given (sample, market, rows)."""
    chosen = [(samples[r], t, rows) for r, t, rows in members]
    owners = [_owners(*member) for member in chosen]
    firms, named = _padded([firms for firms, _ in owners]), samples[0].groups
    whole = all(firms is stakes for firms, stakes in owners)
    sample, market, size = np.array([(r, t, len(rows)) for r, t, rows in members]).T.copy()
    rows = _padded([rows for _, _, rows in members], fill=-1)
    first, absent = np.cumsum([0, *(len(each.market) for each in samples)]), rows.numpy() < 0

    def by_product(arrays: list[np.ndarray], fill: int = 0) -> Tensor:
        values = np.concatenate(arrays)[first[sample, None] + rows.numpy()]
        values[absent] = fill
        return torch.from_numpy(values)

    form, nodes = samples[0].form, _padded([sample.nodes[t] for sample, t, _ in chosen])
    return Markets(
        form=form,
        sample=torch.from_numpy(sample),
        market=torch.from_numpy(market),
        size=torch.from_numpy(size),
        rows=rows,
        shares=by_product([each.shares for each in samples]),
        characteristics=by_product([each.characteristics for each in samples]).contiguous(),
        nodes=nodes[:, form.tastes],
        weights=_padded([sample.weights[t] for sample, t, _ in chosen]),
        firms=firms,
        stakes=firms if whole else _padded([stakes for _, stakes in owners]),
        groups={x: by_product([each.groups[x] for each in samples], -1) for x in named},
        data={x: by_product([each.data[x] for each in samples]) for x in samples[0].data},
        traits=nodes[:, len(form.terms) :] if form.applied else None,
    )


def _owners(sample: Sample, market: int, rows: Codes) -> tuple[Array, Array]:
    """The two factors of a market's ownership matrix. Equal columns of O make one firm."""
    if sample.ownership is None:
        codes = sample.firm[rows]
        firms = (codes[:, None] == np.array(sorted(set(codes.tolist())))).astype(np.float64)
        return firms, firms
    stakes, codes = np.unique(sample.ownership[market], axis=1, return_inverse=True)
    return np.eye(stakes.shape[1])[codes.ravel()], stakes


def _padded(arrays: Sequence[np.ndarray], fill: int = 0) -> Tensor:
    dtype = np.int64 if fill else np.float64
    if all(array is arrays[0] for array in arrays):
        return torch.from_numpy(np.array(arrays[0], dtype)).expand(len(arrays), *arrays[0].shape)
    shapes = np.array([array.shape for array in arrays])
    result = np.full((len(arrays), *shapes.max(0)), fill, dtype)
    if (shapes[:, 1:] == result.shape[2:]).all():
        result[np.arange(result.shape[1]) < shapes[:, :1]] = np.concatenate(arrays)
        return torch.from_numpy(result)
    for slot, array in zip(result, arrays, strict=True):
        slot[tuple(map(slice, array.shape))] = array
    return torch.from_numpy(result)
