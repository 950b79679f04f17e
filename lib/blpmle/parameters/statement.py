"""What a block of parameters reads of a model, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from blpmle.core.arrays import Array, Codes
from blpmle.core.layout.form import Block


class Statement(NamedTuple):
    """The rows of a market's consumers are α's ν, the normal tastes, and then each π's ν."""

    options: Mapping[str, Any]  # the arguments of `Model`
    market: Codes
    prices: Array
    random: Mapping[str, Array]  # the characteristics that have normal tastes
    shifted: Mapping[tuple[str, str], Array]  # those that a demographic shifts, under both names
    groups: Callable[[str], Codes]  # for the columns that an option names


class Declared(NamedTuple):
    block: Block
    characteristics: Sequence[Array] = ()  # each taste's x
    rows: Sequence[int] = ()  # and which row of the consumers is its ν
    groups: Codes | None = None  # (N,) kept under the block's kind
