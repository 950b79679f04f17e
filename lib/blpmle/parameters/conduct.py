"""Conduct: the weight κ that firms put on rivals' profits, as in Miller and Weinberg (2017)."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from blpmle.core.layout import Array, Block, Codes, Declared, Markets, Statement, crossed, is_within
from blpmle.errors import InputError, listing

TRUTH_VALUES = {"1": 1, "true": 1, "0": 0, "false": 0}  # by their spelling in lower case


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
            marks = read_marks(given, statement.labels("conduct"))
            if not is_within(firm, marks):
                raise partly_marked(given)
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


def read_marks(column: str, labels: list[str]) -> Codes:
    """One for each row whose firm coordinates, and zero for the rest."""
    if odd := sorted({label for label in labels if label.casefold() not in TRUTH_VALUES}):
        raise InputError(
            f"`conduct` names {column!r}, which must be 1 or True for the rows whose firms "
            f"coordinate, and 0 or False for the rest. It holds {listing(odd)}."
        )
    return np.array([TRUTH_VALUES[label.casefold()] for label in labels])


def partly_marked(column: str) -> InputError:
    """The error for marks that differ among a firm's products in one market."""
    return InputError(
        f"`conduct` names {column!r}, which marks only some of a firm's products in a market. A "
        "firm coordinates as a whole: mark all of them, or none."
    )
