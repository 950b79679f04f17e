"""A model's functional form: the table of named blocks that make up θ.

Consumer i's utility from product j is δ_j + Σ_c x_jc θ_c ν_ic, with δ = X β + ξ. The θ in that sum
are the tastes. Price always enters through it: α has the price for x, and −1 or −1 / income for ν.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from blpmle.core.arrays import Array, Codes

if TYPE_CHECKING:
    from blpmle.core.layout.markets import Markets
    from blpmle.core.layout.sample import Sample
    from blpmle.core.market.demand import Demand

ALPHA = 0  # its place in θ, and among the tastes
PRICES = "prices"
OUTPUT = "output"  # the block of the slope of costs in output. Its data are the markets' sizes


class Statement(NamedTuple):
    """What a block reads. The consumers' rows are α's ν, the normal tastes, and each π's ν."""

    options: Mapping[str, Any]  # the arguments of `Model`
    market: Codes
    prices: Array
    random: Mapping[str, Array]  # the characteristics that have normal tastes
    shifted: Mapping[tuple[str, str], Array] = {}  # those that a demographic shifts, by both names
    groups: Callable[[str], Codes] = dict[str, Codes]().__getitem__  # by the option that names them
    labels: Callable[[str], list[str]] = dict[str, list[str]]().__getitem__  # theirs, by row
    data: Mapping[str, tuple[tuple[str, ...], Array]] = {}  # names and columns, by a block's kind
    firm: Codes | None = None


class Declared(NamedTuple):
    block: "Block"
    characteristics: Sequence[Array] = ()  # each taste's x
    rows: Sequence[int] = ()  # and which row of the consumers is its ν
    groups: Codes | None = None  # (N,) kept under the block's kind
    data: Array | None = None  # (N, ·) likewise


@dataclass(frozen=True)
class Block:
    """Parameters of one kind. They act as tastes, through a `system`, or by `apply`."""

    names: tuple[str, ...]
    terms: tuple[str, ...] = ()  # the characteristic of each, if they are tastes

    kind: ClassVar[str]
    positive: ClassVar[bool] = False  # whether a search keeps them just above zero
    bounds: ClassVar[tuple[float, float]] = -np.inf, np.inf
    advice: ClassVar[str] = "Check the model."  # for an estimate at one of those
    of_supply: ClassVar[bool] = False  # whether demand alone does without them. These come last

    @property
    def system(self) -> "type[Demand] | None":
        """In place of the logit. The last block that has one decides."""
        return None

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        """The block with its data, if the model has it."""
        raise NotImplementedError

    def units(self, sample: "Sample") -> Array | float:
        """A value that moves utilities by about one, whatever the data's units."""
        return 1.0

    def starts(self, draws: Array) -> Array:
        """In those units, from draws between −1 and 1. Zeros give the central start."""
        return draws / 2

    def apply(self, markets: "Markets", values: Tensor) -> "Markets":
        """The markets at these values, (B, ·). It is differentiated automatically."""
        return markets

    def endogenous(self, sample: "Sample") -> dict[str, Array]:
        """What they multiply in a linear equation of their side, which GMM must instrument."""
        return {}

    def instruments(self, sample: "Sample") -> dict[str, Array]:
        """Any that GMM should build for them, beyond the sums of characteristics."""
        return {}

    def unidentified(self, sample: "Sample") -> str | None:
        """Why demand cannot tell them from its effects and regressors, if it cannot."""
        return None


@dataclass(frozen=True)
class Form:
    """With `lognormal`, the tastes for price combine as α ν exp(Σ θ_c ν_c), not as a sum."""

    blocks: tuple[Block, ...]  # α, the other tastes, and then the rest
    lognormal: bool = False
    log_costs: bool = False
    supply: bool = True  # whether there is a cost equation; without one, W has no column
    log_output: bool = False  # whether the cost equation has the log of any output, or its level

    @cached_property
    def places(self) -> dict[str, slice]:
        ends = pairwise(accumulate((len(block.names) for block in self.blocks), initial=0))
        return {block.kind: slice(*end) for block, end in zip(self.blocks, ends, strict=True)}

    def place(self, kind: str) -> slice:
        return self.places.get(kind, slice(0, 0))

    def mask(self, kind: str) -> np.ndarray:
        return self._kinds == kind

    @cached_property
    def _kinds(self) -> np.ndarray:
        return np.array([block.kind for block in self.owners])

    def free(self, fixed: Sequence[int]) -> list[Block]:
        """The blocks that have a parameter to estimate."""
        return list(dict.fromkeys(b for k, b in enumerate(self.owners) if k not in fixed))

    def unidentified(self, sample: "Sample", fixed: Sequence[int]) -> list[str]:
        return [reason for block in self.free(fixed) if (reason := block.unidentified(sample))]

    @cached_property
    def owners(self) -> list[Block]:
        """The block of each parameter."""
        return [block for block in self.blocks for _ in block.names]

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @cached_property
    def terms(self) -> list[str]:
        return [term for block in self.blocks for term in block.terms]

    @cached_property
    def tastes(self) -> slice:
        return slice(len(self.terms))

    @cached_property
    def on_price(self) -> np.ndarray:
        """(K,) the tastes whose characteristic is the price."""
        return np.array([x == PRICES for x, _ in zip_longest(self.terms, self.names)])

    @cached_property
    def random(self) -> list[str]:
        """The terms that have normal tastes."""
        return self.terms[self.place("sigma")]

    @cached_property
    def pairs(self) -> Codes:
        """(2, ·) for each entry under the tastes' Cholesky diagonal, its row's and column's σ."""
        if "correlation" not in self.places:
            return np.zeros((2, 0), np.int64)
        return np.array(np.tril_indices(len(self.random), -1)) + self.place("sigma").start

    @cached_property
    def system(self) -> "type[Demand] | None":
        return next((block.system for block in self.blocks[::-1] if block.system), None)

    @cached_property
    def applied(self) -> list[Block]:
        return [block for block in self.blocks if type(block).apply is not Block.apply]

    @cached_property
    def has_product_demographics(self) -> bool:
        """Whether utility has demographics that differ by product, such as distances."""
        return "matches" in self.places

    @cached_property
    def is_logit(self) -> bool:
        """Whether the closed forms of the random-coefficient logit hold."""
        return self.system is None and not self.applied
