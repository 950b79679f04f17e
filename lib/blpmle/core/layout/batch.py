"""Samples of one model, laid out for evaluation: markets in groups, regressors by row."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from blpmle.core.arrays import Array, Codes
from blpmle.core.layout.markets import Markets, stack
from blpmle.core.layout.sample import Sample
from blpmle.core.layout.survey import Parts

# The most entries in a chunk's J × I and J × J arrays together, unless one market is larger. It
# bounds memory, keeps a chunk in cache, and is large enough to hide torch's cost per call.
CHUNK_ENTRIES = 500_000
# A group is split when its padding would waste more multiplications than a call to torch costs.
GROUP_WASTE = 2_000_000
LIGHT_WORK = 500_000  # a sample under this costs mostly in calls, and not in arithmetic
# The chunks of the last few calls are kept for another with the same samples, if they are small.
REMEMBERED, REMEMBERED_SIZE = 4, 600_000


class Batch:
    """R samples that share a functional form. Shorter ones end in rows of zeros."""

    def __init__(
        self, samples: Sequence[Sample], inversion: Literal["newton", "squarem"] = "newton"
    ) -> None:
        self.samples = list(samples)
        self.inversion = inversion
        self.form = samples[0].form
        self.counts = torch.tensor([len(sample.shares) for sample in samples])
        self.row_count = int(self.counts.max())
        self.market_count = max(len(sample.nodes) for sample in samples)
        self.present = torch.arange(self.row_count) < self.counts[:, None]
        self.groups = [stack(samples, members) for members in _groups(samples)]
        # The work and the layout's size, for one sample on average.
        shapes = [(*group.shares.shape, group.weights.shape[1]) for group in self.groups]
        self.work = sum(b * _work(j, i) for b, j, i in shapes) / len(samples)
        stored = sum(g.nodes.numel() + 2 * g.firms.numel() for g in self.groups)
        self._size = (stored + sum(b * j * j for b, j, _ in shapes)) / len(samples)
        self.fits_single = all(map(_fits_single, samples))
        self._kept: dict[tuple[int, ...], list[tuple[Tensor, Markets]]] = {}
        _keep_freed_memory()

    @cached_property
    def parts(self) -> Parts | None:
        """Those of the micro moments. Only a batch of one sample can have any."""
        first, *_ = self.samples
        return None if first.survey is None else first.survey.parts(first)

    def by_row(self, arrays: Sequence[Array]) -> Tensor:
        """One array of N_r rows for each sample, as (R, N, …), padded with zeros."""
        shape = np.max([array.shape for array in arrays], axis=0)[1:]
        result = np.zeros((len(arrays), self.row_count, *shape))
        for slot, array in zip(result, arrays, strict=True):
            slot[tuple(map(slice, array.shape))] = array
        return torch.from_numpy(result)

    def chunks(self, samples: Tensor, single: bool = False) -> Iterator[tuple[Tensor, Markets]]:
        """All markets of S points, where point s belongs to `samples[s]`, a chunk at a time.

        Yields the point of each market, (B,), and the markets.
        """
        if len(samples) * self._size > REMEMBERED_SIZE:
            return self._chunks(samples, single)
        if (key := (single, *samples.tolist())) not in self._kept:
            if len(self._kept) == REMEMBERED:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = list(self._chunks(samples, single))
        return iter(self._kept[key])

    def _chunks(self, samples: Tensor, single: bool) -> Iterator[tuple[Tensor, Markets]]:
        for group in self.groups:
            members, points = (group.sample[:, None] == samples).nonzero(as_tuple=True)
            if len(members) == 0:
                continue
            products, agents = group.shares.shape[1], group.weights.shape[1]
            parts = -(-len(members) // max(1, CHUNK_ENTRIES // (products * (products + agents))))
            for index, point in zip(
                members.tensor_split(parts), points.tensor_split(parts), strict=True
            ):
                markets = group.select(index, int(group.size[index].max()))
                yield point, markets.single() if single else markets


def pick(values: Tensor, samples: Tensor) -> Tensor:
    """`values[samples]`, or what broadcasts to it without a copy."""
    return values if len(values) == 1 else values.index_select(0, samples)


def _fits_single(sample: Sample) -> bool:
    """Whether single precision can hold the shares, and the squares of slopes in these units."""
    sizes = np.abs(sample.characteristics).max(0)
    return bool(sample.shares.min() > 1e-8 and sizes.min() > 1e-7 and sizes.max() < 1e7)


def _groups(samples: Sequence[Sample]) -> list[list[tuple[int, int, Codes]]]:
    """(sample, market, rows) from the largest market down, cut where padding starts to cost."""
    members = [
        (r, t, rows)
        for r, sample in enumerate(samples)
        for t, rows in enumerate(sample.market_rows())
    ]
    members.sort(key=lambda member: -len(member[2]))
    groups: list[list[tuple[int, int, Codes]]] = []
    products = agents = work = 0
    for r, t, rows in members:
        size, nodes = len(rows), len(samples[r].weights[t])
        own = _work(size, nodes)
        agents, work = max(agents, nodes), work + own
        if not groups or (len(groups[-1]) + 1) * _work(products, agents) - work > GROUP_WASTE:
            groups.append([])
            products, agents, work = size, nodes, own
        groups[-1].append((r, t, rows))
    return groups


def _work(products: int, agents: int) -> int:
    """Roughly the cost of a market, in multiplications of one matrix product."""
    return products * (products + 10) * (agents + products)


def _keep_freed_memory() -> None:
    """Stops glibc from returning each chunk's arrays to the system, and faulting them in again.

    Its thresholds for doing so rise to the largest block under 32 MB that has been freed.
    """
    torch.empty(31_000_000, dtype=torch.uint8)
