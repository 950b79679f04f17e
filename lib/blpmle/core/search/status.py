"""How a search ended. Code tests the status, and only people read its words."""

import math
from dataclasses import dataclass
from enum import Enum

_COARSER = "Absorb coarser groups, simplify the model, or use GMM, which needs none."
_SINGULAR = (
    "the moments' covariance is singular, so there are no efficient weights; this happens when an "
    "instrument is zero outside a few rows or clusters"
)


class Status(Enum):
    CONVERGED = "converged"
    INFEASIBLE = "no feasible point was found from this start"
    AT_EDGE = "the search ended next to infeasible points"
    UNSETTLED = "the search did not settle"
    LEFT_BEHIND = "the search was given up, since it crawled far behind another"
    NO_ALPHA = "alpha fell to zero"
    RUNAWAY = (
        "alpha ran off towards infinity, where markups vanish",
        "Check the prices for mistakes, or add a stronger cost shifter.",
    )
    TOO_STEEP = (
        "the slope of costs in output ran off towards infinity",
        "Start it at the other sign, add a demand shifter that costs leave out, or use GMM.",
    )
    AT_POLE = (
        "the search ran to a pole of the likelihood, where a cost reaches zero",
        "Use linear costs or normal shocks, or check the cheapest rows and the market size.",
    )
    FLAT = "the objective is flat or curves the wrong way in some direction"
    SLOPING = "the gradient is not zero"
    AT_KINK = (
        "the search stopped at a kink, where a cost meets the floor that log costs need",
        "Log costs need every markup to be under its price. Use linear costs, or check the "
        "cheapest rows and the market size.",
    )
    NO_WEIGHTS = _SINGULAR
    NO_FIRST_WEIGHTS = f"the first start is infeasible, or {_SINGULAR}"
    NO_INSTRUMENTS = "optimal instruments need an equilibrium at xi = u = 0, and none was found"
    ROOT_INFEASIBLE = "the bias correction has no value at the uncorrected estimate", _COARSER
    ROOT_AT_EDGE = "the bias correction ended next to infeasible points", _COARSER
    ROOT_NO_ALPHA = "the bias correction took alpha to zero", _COARSER
    ROOT_RUNAWAY = "the bias correction took alpha towards infinity", _COARSER
    ROOT_FLAT = "the bias correction found only a root that is flat or unstable", _COARSER
    ROOT_NO_ZERO = "the bias correction has no value with a sigma at zero", _COARSER
    ROOT_UNSETTLED = "the bias correction did not settle", _COARSER

    def __init__(self, words: str, advice: str = "Try more starts, or a simpler model.") -> None:
        self.words, self.advice = words, advice


@dataclass(frozen=True)
class Ending:
    status: Status
    starts: tuple[int, ...]  # those that led here
    gradient: float = math.nan  # the largest slope that no bound explains, in natural units
    curvature: float = math.nan  # the Hessian's least eigenvalue off the active bounds, likewise
    earlier: bool = False  # whether the status is that of a step before the last

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return f"in an earlier step, {self.status.words}" if self.earlier else self.status.words
