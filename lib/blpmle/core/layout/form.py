"""A model's functional form: the table of named blocks that make up θ.

Consumer i's utility from product j is δ_j + Σ_c x_jc θ_c ν_ic, with δ = X β + ξ. The θ in that sum
are the tastes. Price always enters through it: α has the price for x, and −1 or −1 / income for ν.
The package `parameters` defines each kind of block.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, zip_longest
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from blpmle.core.arrays import Array, Codes
from blpmle.core.layout.price import ConstantExpenditure, LinearPrice, LogPrice, PriceFunction

if TYPE_CHECKING:
    from blpmle.core.layout.sample import Sample

ALPHA = 0  # the place of α in θ, and among the tastes
PRICES = "prices"  # the name of the price among the characteristics, in levels or in logs
LOG_PRICES = "log(prices)"  # how users write it, and see it in names, if it is in logs

# The kinds of block that the equations of a market look for. Saved fits store these strings.
MATCHES = "matches"  # the π of demographics that differ by product
NESTS = "nests"  # ρ, or a ρ for each nest
SUBNESTS = "subnests"  # the ρ of the subnests
CONDUCT = "conduct"  # κ
MARKUP_SCALE = "markup_scale"  # λ, if it is estimated. This is also the name of the parameter.
OUTPUT = "output"  # the slope of costs in output


def _not_given(option: str) -> Any:
    raise KeyError(option)


class Statement(NamedTuple):
    """A model as its user stated it, with the columns that blocks read.

    The rows of each market's consumers are α's ν, then the normal tastes, and then each π's ν.

    Attributes:
        options: the arguments of `Model`.
        market: each row's market.
        prices: each row's price.
        random: the characteristics that have normal tastes, by name.
        shifted: the characteristics whose tastes a demographic shifts, by the names of both.
        groups: given an option that names columns, such as "nests", returns each row's group.
        labels: given the same, returns each row's group as text.
        data: the names of a block's parameters and its columns, by the block's kind.
        firm: each row's owner.
    """

    options: Mapping[str, Any]
    market: Codes
    prices: Array
    random: Mapping[str, Array]
    shifted: Mapping[tuple[str, str], Array] = {}
    groups: Callable[[str], Codes] = _not_given
    labels: Callable[[str], list[str]] = _not_given
    data: Mapping[str, tuple[tuple[str, ...], Array]] = {}
    firm: Codes | None = None

    def label(self, term: str) -> str:
        """Return a characteristic's name as it appears in the names of parameters."""
        return term_label(term, bool(self.options.get("log_price")))


def term_label(term: str, log_price: bool) -> str:
    """Return a characteristic's name as users see it, given whether price is in logs."""
    return LOG_PRICES if term == PRICES and log_price else term


class Declared(NamedTuple):
    """A block that a model has, with what it adds to the `Sample`.

    Attributes:
        block: the block.
        characteristics: the x of each of its tastes.
        rows: the row of the consumers that is the ν of each of its tastes.
        groups: codes with shape (N,), which `Sample.groups` keeps under the block's kind.
        data: columns with shape (N, ·), which `Sample.data` keeps likewise.
    """

    block: "Block"
    characteristics: Sequence[Array] = ()
    rows: Sequence[int] = ()
    groups: Codes | None = None
    data: Array | None = None


@dataclass(frozen=True)
class Block:
    """Parameters of one kind, with what a search and GMM need to know about them.

    A block says nothing about how its parameters enter a market's equations. Tastes enter utility,
    and `core.market` finds the others in θ by their kind.

    Attributes:
        names: the parameters' names.
        terms: the characteristic that each multiplies, if they are tastes.
        kind: the key of the block in `Form.places`, `Sample.groups` and `Sample.data`.
        positive: whether a search keeps the parameters just above zero.
        bounds: the least and the greatest values that the model allows.
        advice: what to tell a user whose estimate is at one of those bounds.
        of_supply: whether a model of demand alone does without the block. These blocks come last.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...] = ()

    kind: ClassVar[str]
    positive: ClassVar[bool] = False
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    advice: ClassVar[str] = "Check the model."
    of_supply: ClassVar[bool] = False

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        """Return the block with its data, or None if the model does not have it."""
        raise NotImplementedError

    def units(self, sample: "Sample") -> Array | float:
        """Return each parameter's natural unit, which moves utilities by about one."""
        return 1.0

    def least_value(self, sample: "Sample") -> float:
        """Return the lower bound that a fit of these data uses. It may be above the model's."""
        return self.bounds[0]

    def starts(self, draws: Array) -> Array:
        """Turn draws between −1 and 1 into starts, in natural units. Zero gives the central one."""
        return draws / 2

    def endogenous(self, sample: "Sample") -> dict[str, Array]:
        """Return the columns that the parameters multiply in a linear equation, by name.

        GMM needs an instrument for each.
        """
        return {}

    def instruments(self, sample: "Sample") -> dict[str, Array]:
        """Return any instruments that GMM should add to the sums of characteristics, by name."""
        return {}

    def unidentified(self, sample: "Sample") -> str | None:
        """Say why demand's effects and regressors leave the block unidentified, if they do."""
        return None


@dataclass(frozen=True)
class Form:
    """A model's functional form.

    Attributes:
        blocks: the blocks of θ in their order: α, the other tastes, and then the rest.
        lognormal: whether the tastes for price combine as α ν exp(Σ θ_c ν_c), and not as a sum.
        log_costs: whether the cost equation explains the log of marginal cost.
        supply: whether there is a cost equation. Without one, W has no column.
        log_output: whether any term of costs in output is the log of output, and not its level.
        markup_scale: λ in p = c + λ η, for the Bertrand markups η. It is not read if θ has λ.
        log_price: whether utility has the log of price, and not its level.
        expenditure: whether each buyer spends a fixed sum, and does not take one unit.
    """

    blocks: tuple[Block, ...]
    lognormal: bool = False
    log_costs: bool = False
    supply: bool = True
    log_output: bool = False
    markup_scale: float = 1.0
    log_price: bool = False
    expenditure: bool = False

    # Parameters

    @cached_property
    def names(self) -> list[str]:
        """The names of the K parameters."""
        return [name for block in self.blocks for name in block.names]

    @cached_property
    def owners(self) -> list[Block]:
        """The block of each parameter."""
        return [block for block in self.blocks for _ in block.names]

    @cached_property
    def demand_size(self) -> int:
        """The number of parameters of demand, which come first in θ."""
        return sum(not block.of_supply for block in self.owners)

    @cached_property
    def places(self) -> dict[str, slice]:
        """The slice of θ that each block holds, by its kind."""
        ends = pairwise(accumulate((len(block.names) for block in self.blocks), initial=0))
        return {block.kind: slice(*end) for block, end in zip(self.blocks, ends, strict=True)}

    def place(self, kind: str) -> slice:
        """Return the slice of θ for a kind of block. It is empty if the model has none."""
        return self.places.get(kind, slice(0, 0))

    def mask(self, kind: str) -> np.ndarray:
        """Mark the parameters of a kind of block, with shape (K,)."""
        return self._kinds == kind

    @cached_property
    def _kinds(self) -> np.ndarray:
        return np.array([block.kind for block in self.owners])

    def free(self, fixed: Sequence[int]) -> list[Block]:
        """List the blocks that have a parameter to estimate, given the places of the fixed ones."""
        owners = (block for place, block in enumerate(self.owners) if place not in fixed)
        return list(dict.fromkeys(owners))

    def estimates(self, kind: str, fixed: Sequence[int]) -> bool:
        """Say whether a kind of block has a parameter to estimate, given the fixed ones' places."""
        return any(block.kind == kind for block in self.free(fixed))

    def unidentified(self, sample: "Sample", fixed: Sequence[int]) -> list[str]:
        """List the reasons why any block with a parameter to estimate is unidentified."""
        reasons = (block.unidentified(sample) for block in self.free(fixed))
        return [reason for reason in reasons if reason]

    # Tastes

    @cached_property
    def terms(self) -> list[str]:
        """The name of the characteristic that each of the C tastes multiplies."""
        return [term for block in self.blocks for term in block.terms]

    @cached_property
    def tastes(self) -> slice:
        """The slice of θ that holds the tastes."""
        return slice(len(self.terms))

    @cached_property
    def on_price(self) -> np.ndarray:
        """A mask of the tastes that multiply the price, with shape (K,)."""
        return np.array([term == PRICES for term, _ in zip_longest(self.terms, self.names)])

    @cached_property
    def random(self) -> list[str]:
        """The characteristics that have normal tastes."""
        return self.terms[self.place("sigma")]

    @cached_property
    def pairs(self) -> Codes:
        """For each entry under the tastes' Cholesky diagonal, the places in θ of two σ, as (2, ·).

        They are the σ of the entry's row, and then that of its column.
        """
        if "correlation" not in self.places:
            return np.zeros((2, 0), np.int64)
        return np.array(np.tril_indices(len(self.random), -1)) + self.place("sigma").start

    # Features

    @cached_property
    def price_function(self) -> PriceFunction:
        """How price enters utility."""
        if self.expenditure:
            return ConstantExpenditure()
        return LogPrice() if self.log_price else LinearPrice()

    @cached_property
    def scales_markups(self) -> bool:
        """Whether λ is estimated, or is given a value other than one."""
        return MARKUP_SCALE in self.places or self.markup_scale != 1

    @cached_property
    def has_product_demographics(self) -> bool:
        """Whether utility has demographics that differ by product, such as distances."""
        return MATCHES in self.places

    @cached_property
    def has_rho_by_nest(self) -> bool:
        """Whether there are nests, and each has its own ρ."""
        return NESTS in self.places and "rho" not in self.names

    @cached_property
    def is_logit(self) -> bool:
        """Whether tastes alone decide demand and markups."""
        only_tastes = all(block.terms or block.kind == OUTPUT for block in self.blocks)
        return only_tastes and not self.scales_markups
