"""The π of demographics that differ by product, such as a consumer's distance to each store."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Block, Declared, Markets, Sample, Statement


class Matches(Block):
    """Its data are each π's characteristic, and then the trait that holds its demographic."""

    kind = "matches"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if cls.kind not in statement.data:
            return None
        names, data = statement.data[cls.kind]
        return Declared(cls(names), data=data)

    def units(self, sample: Sample) -> Array:
        x, places = np.hsplit(sample.data[self.kind], 2)
        places, variances = len(sample.form.terms) + places.astype(int), np.zeros(x.shape)
        for t, rows in enumerate(sample.market_rows()):
            variances[rows] = sample.nodes[t][places[rows]].var(2)
        spread = np.sqrt(np.mean(x**2 * variances, 0))
        return 1 / np.where(spread > 0, spread, 1.0)

    def apply(self, markets: Markets, values: Tensor) -> Markets:
        assert markets.traits is not None
        x, places = markets.data[self.kind].chunk(2, 2)
        traits = markets.traits[torch.arange(len(x))[:, None, None], places.long()]
        return replace(markets, matches=((x * values[:, None])[..., None] * traits).sum(2))
