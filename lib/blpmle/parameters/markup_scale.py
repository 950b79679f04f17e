"""The scale λ on Bertrand markups, when it is estimated. `core.market.pricing` has its equation."""

import numpy as np

from blpmle.core.layout import Array, Block, Declared, Sample, Statement, crossed
from blpmle.core.layout.form import MARKUP_SCALE

# The value of the option `markup_scale` that asks for λ to be estimated.
FREE = "free"

# The name under which GMM's first stage reports the variable that λ multiplies.
MARKUPS = "markups"

# The lower bound on λ is this fraction of the value at which the Jacobian is singular.
SHORT_OF_SINGULARITY = 0.999


class MarkupScale(Block):
    """λ in p = c + λ η, where η holds the Bertrand markups.

    It may be negative or above one, so that tests of zero and of one are standard.
    """

    kind = MARKUP_SCALE
    of_supply = True
    advice = "Prices fall as markups rise: check the cost formula, or give `markup_scale` a value."

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        is_free = statement.options.get("markup_scale") == FREE
        return Declared(cls((MARKUP_SCALE,))) if is_free else None

    def least_value(self, sample: Sample) -> float:
        """Stay above −(1 − S_f) / S_f, where a logit firm's prices cease to be a stable solution.

        The likelihood falls without limit there, and any maximum beyond it is spurious.
        """
        largest_share = _firm_shares(sample).max()
        return -SHORT_OF_SINGULARITY * (1 - largest_share) / largest_share

    def starts(self, draws: Array) -> Array:
        """Start between pricing at cost and Bertrand pricing."""
        return (1 + draws) / 2

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        """Stand in for η by the plain logit's markup, which is proportional to 1 / (1 − S_f)."""
        return {MARKUPS: 1 / (1 - _firm_shares(sample))}


def _firm_shares(sample: Sample) -> Array:
    """Return S_f for each row, which is the total share of its firm in its market."""
    firm_in_market = crossed([sample.market, sample.firm])
    return np.bincount(firm_in_market, sample.shares)[firm_in_market].astype(np.float64)


def given_scale(option: float | str) -> float:
    """Return the λ that the option `markup_scale` gives, or Bertrand's if it gives none."""
    return 1.0 if isinstance(option, str) else float(option)
