"""The conduct parameter κ. `core.market.pricing` has its place in the ownership matrix."""

import numpy as np

from blpmle.core.layout import Array, Block, Codes, Declared, Statement, crossed, is_within
from blpmle.core.layout.form import CONDUCT
from blpmle.errors import InputError, listing

KAPPA = "kappa"  # the parameter's name

# What a column that marks the coordinating firms may hold, in lower case.
TRUTH_VALUES = {"1": 1, "true": 1, "0": 0, "false": 0}

# Starting values of κ are within this distance of the central one.
CENTRAL_START = 0.3
START_RADIUS = 0.25


class Conduct(Block):
    """The weight κ that firms put on rivals' profits, as in Miller and Weinberg (2017).

    If only some firms coordinate, the block's groups are one for their rows and zero for the rest.
    """

    kind = CONDUCT
    bounds = (0.0, 1.0)
    of_supply = True
    advice = "Prices are as high as under full collusion: check the demand model and market size."

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        option = statement.options.get("conduct", False)
        if option is False:
            return None
        assert statement.firm is not None
        firm_in_market = crossed([statement.market, statement.firm])
        marks = None
        if option is not True:
            statement.groups("conduct")  # this reads the column, and refuses one that is unusable
            marks = read_marks(option, statement.labels("conduct"))
            if not is_within(firm_in_market, marks):
                raise partly_marked(option)

        _, first_rows = np.unique(firm_in_market, return_index=True)
        if marks is not None:
            first_rows = first_rows[marks[first_rows] == 1]
        if np.bincount(statement.market[first_rows]).max(initial=0) < 2:
            raise InputError(
                "`conduct` needs a market with two firms that coordinate, and there is none."
            )
        return Declared(cls((KAPPA,)), groups=marks)

    def starts(self, draws: Array) -> Array:
        return CENTRAL_START + START_RADIUS * draws


def read_marks(column: str, labels: list[str]) -> Codes:
    """Read a column that marks the firms which coordinate.

    Args:
        column: the column's name, for an error.
        labels: its values as text.

    Returns:
        One for each row whose firm coordinates, and zero for the rest.
    """
    unreadable = sorted({label for label in labels if label.casefold() not in TRUTH_VALUES})
    if unreadable:
        raise InputError(
            f"`conduct` names {column!r}, which must be 1 or True for the rows whose firms "
            f"coordinate, and 0 or False for the rest. It holds {listing(unreadable)}."
        )
    return np.array([TRUTH_VALUES[label.casefold()] for label in labels])


def partly_marked(column: str) -> InputError:
    """Build the error for a column whose marks differ among a firm's products in one market."""
    return InputError(
        f"`conduct` names {column!r}, which marks only some of a firm's products in a market. A "
        "firm coordinates as a whole: mark all of them, or none."
    )
