"""How a search ended."""

import math
from dataclasses import dataclass
from enum import Enum

_CORRECTION_ADVICE = "Absorb coarser groups, simplify the model, or use GMM, which needs none."
_SINGULAR_COVARIANCE = (
    "the moments' covariance is singular, so there are no efficient weights; this happens when an "
    "instrument is zero outside a few rows or clusters"
)


class Status(Enum):
    """Why a search ended. Code tests the member, and only people read its text.

    Saved fits hold a member's name. Those of the earliest formats, and the recorded simulation
    study, hold its words. So neither may change.

    Attributes:
        words: What happened, as a clause.
        advice: What the user can do about it, as a sentence.
    """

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
        "Use linear costs, or normal shocks with a given `markup_scale`. Check the cheapest rows "
        "and the market size too.",
    )
    FLAT = "the objective is flat or curves the wrong way in some direction"
    SLOPING = "the gradient is not zero"
    AT_KINK = (
        "the search stopped at a kink, where a cost meets the floor that log costs need",
        "Log costs need every markup to be under its price. Use linear costs, or check the "
        "cheapest rows and the market size.",
    )
    ON_FLOOR = "most costs are on their floor, where the cost equation fits whatever the data are"

    # A step of GMM could not be set up.
    NO_WEIGHTS = _SINGULAR_COVARIANCE
    NO_FIRST_WEIGHTS = f"the first start is infeasible, or {_SINGULAR_COVARIANCE}"
    NO_INSTRUMENTS = "optimal instruments need an equilibrium at xi = u = 0, and none was found"

    # The endings of `roots.find_root`, which solves the equations of the bias correction.
    ROOT_INFEASIBLE = (
        "the bias correction has no value at the uncorrected estimate",
        _CORRECTION_ADVICE,
    )
    ROOT_AT_EDGE = "the bias correction ended next to infeasible points", _CORRECTION_ADVICE
    ROOT_NO_ALPHA = "the bias correction took alpha to zero", _CORRECTION_ADVICE
    ROOT_RUNAWAY = "the bias correction took alpha towards infinity", _CORRECTION_ADVICE
    ROOT_FLAT = "the bias correction found only a root that is flat or unstable", _CORRECTION_ADVICE
    ROOT_NO_ZERO = "the bias correction has no value with a sigma at zero", _CORRECTION_ADVICE
    ROOT_UNSETTLED = "the bias correction did not settle", _CORRECTION_ADVICE

    def __init__(self, words: str, advice: str = "Try more starts, or a simpler model.") -> None:
        self.words, self.advice = words, advice


@dataclass(frozen=True)
class Ending:
    """How a search ended, without the point at which it did.

    Attributes:
        status: Whether the end is a minimum and, if not, why.
        starts: The numbers of the starts that led to this end.
        gradient: The largest slope that no bound explains, in natural units.
        curvature: The Hessian's least eigenvalue in the parameters that no bound holds, in
            natural units.
        earlier: Whether the status is that of an earlier step of the estimator, such as GMM's
            first.
    """

    status: Status
    starts: tuple[int, ...]
    gradient: float = math.nan
    curvature: float = math.nan
    earlier: bool = False

    @property
    def converged(self) -> bool:
        """Whether the end met the first- and second-order conditions for a minimum."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, for the user."""
        return f"in an earlier step, {self.status.words}" if self.earlier else self.status.words
