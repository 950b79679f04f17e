"""Whether GMM's instruments are strong enough. This is checked even if the search fails."""

from collections.abc import Iterator

from blpmle.arguments import Call
from blpmle.checks.evidence import FirstStage
from blpmle.core.layout import OUTPUT, PRICES
from blpmle.errors import Notice

# Instruments are weak if the effective F is under this, as Andrews, Stock and Sun (2019) suggest.
WEAK_F = 10

# What messages call the endogenous variables.
_WORDS = {
    PRICES: "price",
    OUTPUT: "output",
    "within_nest_shares": "shares within nests",
    "within_subnest_shares": "shares within subnests",
}


def first_stage_warnings(side: str, stage: FirstStage) -> Iterator[Notice]:
    """Warn of instruments that are missing, weak, or the endogenous variable itself.

    Args:
        side: "demand" or "supply".
        stage: that equation's first stage.
    """
    if stage.price_not_instrumented:
        yield Notice(
            "price-not-instrumented",
            "Demand has no excluded instrument, so the price is not instrumented and alpha rests "
            "on the supply moments alone. Add a cost shifter as demand_instruments0.",
        )
    if stage.reproduced is not None:
        word = _WORDS[stage.reproduced]
        yield Notice(
            "endogenous-instrument",
            f"The {side} instruments reproduce the {word} exactly, so it is treated as exogenous. "
            f"Unless you mean that, remove the {word} from among the instruments.",
        )
    for name, statistic in stage.effective.items():
        if statistic < WEAK_F:
            robust = Call("fit.robust_interval")
            yield Notice(
                "weak-instruments",
                f"The instruments for the {_WORDS.get(name, name)} are weak: the effective "
                f"first-stage F statistic is {statistic:.1f}, under {WEAK_F}. GMM may be biased, "
                "and its standard errors too small. Report the summary's robust interval, which "
                f"{robust} gives too. Only stronger instruments can shorten it.",
                [robust],
            )
