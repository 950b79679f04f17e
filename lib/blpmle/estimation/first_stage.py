"""How well GMM's excluded instruments predict what is endogenous in an equation."""

from collections.abc import Collection, Sequence

import numpy as np

from blpmle.core.estimators.instruments import REDUNDANT
from blpmle.core.layout import OUTPUT, PRICES, Array, Sample

WEAK = 10  # Staiger and Stock's (1997) rule of thumb for the first-stage F statistic
_WORDS = {
    "prices": "price",
    "within_nest_shares": "shares within nests",
    "within_subnest_shares": "shares within subnests",
}


def endogenous(sample: Sample, side: int, fixed: Sequence[int]) -> dict[str, Array]:
    """A variable whose coefficient is held needs no instrument."""
    blocks = (block for block in sample.form.free(fixed) if block.of_supply == side)
    return {name: x for block in blocks for name, x in block.endogenous(sample).items()}


def first_stage(
    sample: Sample, side: int, instruments: Array, fixed: Sequence[int], exogenous: Collection[str]
) -> tuple[dict[str, float], list[str]]:
    """F statistics, and warnings. instruments: the regressors, and then the excluded ones.

    With several variables, each F is for what the others leave (Sanderson and Windmeijer, 2016).
    """
    effects, included = sample.effects[side], (sample.demand, sample.cost)[side].shape[1]
    included += len(exogenous)  # they come first among the excluded ones
    columns = {k: x for k, x in endogenous(sample, side, fixed).items() if k not in exogenous}
    if not columns:
        return {}, []
    if (excluded := instruments.shape[1] - included) == 0 and PRICES in columns:
        return {}, [
            "Demand has no excluded instrument, so the price is not instrumented and alpha rests "
            "on the supply moments alone. Add a cost shifter as demand_instruments0."
        ]
    basis = np.linalg.qr(effects.absorb(instruments))[0]
    values = effects.absorb(np.column_stack(list(columns.values())))
    explained = basis.T @ values
    left, explained = values - basis @ explained, explained[included:]
    for name, title, word in ((PRICES, "demand", "price"), (OUTPUT, "supply", "output")):
        if name in columns and np.sum(left[:, 0] ** 2) < REDUNDANT * np.sum(explained[:, 0] ** 2):
            return {}, [
                f"The {title} instruments reproduce the {word} exactly, so it is treated as "
                f"exogenous. Unless you mean that, remove the {word} from among them."
            ]
    spare, statistics = len(left) - instruments.shape[1] - effects.count, {}
    for k, name in enumerate(columns):
        mix = np.eye(len(columns))[k]
        if (others := mix == 0).any():
            mix[others] = -np.linalg.lstsq(explained[:, others], explained[:, k], rcond=None)[0]
        signal = np.sum((explained @ mix) ** 2) / max(excluded + 1 - len(columns), 1)
        statistics[name] = float(signal * max(spare, 0) / (np.sum((left @ mix) ** 2) + 1e-300))
    return statistics, [
        f"The instruments for the {_WORDS.get(name, name)} are weak: the first-stage F statistic "
        f"is {value:.1f}, under {WEAK}. GMM may be biased, and its standard errors too small. Look "
        "for stronger ones, or compare with maximum likelihood."
        for name, value in statistics.items()
        if value < WEAK
    ]
