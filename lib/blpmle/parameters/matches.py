"""The π of demographics that differ by product, such as a consumer's distance to each store."""

import numpy as np

from blpmle.core.layout import Array, Block, Declared, Sample, Statement
from blpmle.core.layout.form import MATCHES


class Matches(Block):
    """The M coefficients on a characteristic times a demographic that differs by product.

    The block's data have 2 M columns. The first M are the characteristics. The others say which
    row of the consumers, counted from the end of the tastes' rows, has the product's demographic.
    """

    kind = MATCHES

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if cls.kind not in statement.data:
            return None
        names, data = statement.data[cls.kind]
        return Declared(cls(names), data=data)

    def units(self, sample: Sample) -> Array:
        characteristics, trait_rows = np.hsplit(sample.data[self.kind], 2)
        consumer_rows = len(sample.form.terms) + trait_rows.astype(int)
        variances = np.zeros(characteristics.shape)
        for market, rows in enumerate(sample.market_rows()):
            variances[rows] = sample.nodes[market][consumer_rows[rows]].var(2)
        deviations = np.sqrt(np.mean(characteristics**2 * variances, axis=0))
        return 1 / np.where(deviations > 0, deviations, 1.0)
