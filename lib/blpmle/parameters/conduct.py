"""Conduct: the weight κ that firms put on rivals' profits, as in Miller and Weinberg (2017)."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from blpmle.core.layout import Array, Block, Declared, Markets, Statement, crossed, is_within
from blpmle.errors import InputError, listing

_MARKS = {"1": 1, "true": 1, "0": 0, "false": 0}


class Conduct(Block):
    kind, bounds, of_supply = "conduct", (0.0, 1.0), True
    advice = "Prices are as high as under full collusion: check the demand model and market size."

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if (given := statement.options.get("conduct", False)) is False:
            return None
        assert statement.firm is not None
        market, marks = statement.market, None
        firm = crossed([market, statement.firm])
        if given is not True:
            statement.groups("conduct")
            labels = statement.labels("conduct")
            if odd := sorted({x for x in labels if x.casefold() not in _MARKS}):
                raise InputError(
                    f"`conduct` names {given!r}, which must be 1 or True for the rows whose firms "
                    f"coordinate, and 0 or False for the rest. It holds {listing(odd)}."
                )
            if not is_within(firm, marks := np.array([_MARKS[x.casefold()] for x in labels])):
                raise InputError(
                    f"`conduct` names {given!r}, which marks only some of a firm's products in a "
                    "market. A firm coordinates as a whole: mark all of them, or none."
                )
        firsts = np.unique(firm, return_index=True)[1]
        if np.bincount(market[firsts], None if marks is None else marks[firsts]).max() < 2:
            raise InputError(
                "`conduct` needs a market with two firms that coordinate, and there is none."
            )
        return Declared(cls(("kappa",)), groups=marks)

    def starts(self, draws: Array) -> Array:
        return 0.3 + 0.25 * draws

    def apply(self, markets: Markets, values: Tensor) -> Markets:
        """After a merger, a firm coordinates if any part of it did."""
        marks = markets.groups[self.kind] == 1 if self.kind in markets.groups else markets.real
        firms = (markets.firms * marks[..., None]).amax(1, keepdim=True)
        partners = (markets.firms * firms).sum(2, keepdim=True) * firms
        stakes = markets.stakes + values[..., None] * partners * (1 - markets.stakes)
        return replace(markets, stakes=stakes)
