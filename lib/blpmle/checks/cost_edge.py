"""What happens under log costs as a cost nears zero: GMM's floor, and the likelihood's pole."""

from collections.abc import Iterator

import numpy as np

from blpmle.arguments import Call
from blpmle.checks.case import Case
from blpmle.checks.economics import MOST
from blpmle.core.layout.form import MARKUP_SCALE
from blpmle.core.market.costs import cost_function
from blpmle.errors import Notice, counted


def on_the_floor(case: Case) -> Iterator[Notice]:
    """Warn if the criterion raised some marginal costs to its floor before taking their log."""
    floor = case.evidence.cost_floor
    if floor is None or not cost_function(case.spec.form).needs_positive_costs:
        return
    count = int((case.result.costs < floor).sum())
    if count:
        bootstrap = Call("fit.bootstrap")
        yield Notice(
            "costs-on-floor",
            f"The floor of {floor:g} stands in for {counted(count, 'cost')}. Its log is taken as "
            "data that no parameter moves, so the estimates depend on that arbitrary floor, and "
            "the standard errors and tests leave that out: they may be far too small. Compare with "
            f"linear costs, or use {bootstrap}.",
            [bootstrap],
        )


def near_a_pole(case: Case) -> Iterator[Notice]:
    """Warn of a pole that a search could reach. The summary mentions the poles in any case."""
    if case.evidence.at_pole:
        yield Notice(
            "estimate-at-pole",
            f"These values are at a pole of the likelihood: the cost of {_lowest_cost_row(case)} "
            "is nearly zero, and the log-likelihood is no evidence for them. Hold alpha higher, or "
            "free it.",
        )
    elif case.evidence.pole_is_higher:
        yield Notice(
            "pole-is-higher",
            "The estimate is a local maximum. Under log costs this likelihood is unbounded, and it "
            "is higher still at the pole where the cost of "
            f"{_lowest_cost_row(case)} reaches zero. That pole is no estimate, so keep this one, "
            "and distrust tests of a much lower alpha.",
        )


def scale_as_shift(case: Case) -> Iterator[Notice]:
    """Warn if a free λ serves to shift prices inside the log, and not to measure market power.

    The sign is a demand so inelastic that most of its Bertrand markups would exceed the prices.
    """
    spec, result = case.spec, case.result
    is_free = spec.form.estimates(MARKUP_SCALE, result.settings.fixed)
    if not is_free or not cost_function(spec.form).has_pole_at_zero:
        return
    (scale,) = result.theta[spec.form.place(MARKUP_SCALE)]
    prices = spec.sample.prices
    share = np.mean(np.abs(prices - result.costs) > np.abs(scale * prices))
    if share > MOST:
        yield Notice(
            "markup-scale-as-shift",
            "Do not report this fit: under log costs, markup_scale has fitted the skewness of "
            f"prices, on the way to the pole where a cost reaches zero. For {share:.0%} of the "
            "products, the Bertrand markup that it scales exceeds the price. Give `markup_scale` a "
            "value, or use linear costs.",
        )


def _lowest_cost_row(case: Case) -> str:
    relative_costs = case.result.costs / case.spec.sample.prices
    return case.spec.cite(int(relative_costs.argmin()))
