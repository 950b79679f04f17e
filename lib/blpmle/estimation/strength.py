"""How well GMM's excluded instruments predict what is endogenous in demand."""

import numpy as np

from blpmle.core.layout.sample import Array, Sample
from blpmle.inputs.building.groups import crossed

WEAK = 10  # Staiger and Stock's (1997) rule of thumb for the first-stage F statistic
_SUBJECTS = {"prices": "the price", "within_nest_shares": "the shares within nests"}


def first_stage(sample: Sample, instruments: Array) -> tuple[dict[str, float], list[str]]:
    """F statistics, and warnings. instruments: the regressors, and then the excluded ones.

    With nests, each F is for what the other variable leaves (Sanderson and Windmeijer, 2016).
    """
    effects, included = sample.effects[0], sample.demand.shape[1]
    columns = [sample.prices]
    if sample.nests is not None:
        nest = crossed([sample.market, sample.nests])
        columns.append(np.log(sample.shares / np.bincount(nest, sample.shares)[nest]))
    if (excluded := instruments.shape[1] - included) == 0:
        return {}, [
            "Demand has no excluded instrument, so the price is not instrumented and alpha rests "
            "on the supply moments alone. Add a cost shifter as demand_instruments0."
        ]
    basis, values = (
        np.linalg.qr(effects.absorb(instruments))[0],
        effects.absorb(np.array(columns).T),
    )
    explained = basis.T @ values
    left, explained = values - basis @ explained, explained[included:]
    if np.sum(left[:, 0] ** 2) < 1e-10 * np.sum(explained[:, 0] ** 2):
        return {}, [
            "The demand instruments reproduce the price exactly, so it is treated as exogenous. "
            "Remove the price from among them."
        ]
    spare, statistics = len(left) - instruments.shape[1] - effects.count, {}
    for k, name in enumerate(list(_SUBJECTS)[: len(columns)]):
        mix = np.eye(len(columns))[k]
        if len(columns) == 2:
            other = explained[:, 1 - k]
            mix[1 - k] = -(other @ explained[:, k]) / (other @ other + 1e-300)
        signal = np.sum((explained @ mix) ** 2) / max(excluded + 1 - len(columns), 1)
        statistics[name] = float(signal * max(spare, 0) / (np.sum((left @ mix) ** 2) + 1e-300))
    return statistics, [
        f"The instruments for {_SUBJECTS[name]} are weak: the first-stage F statistic is "
        f"{value:.1f}, under {WEAK}. GMM may be biased, and its standard errors too small. Look "
        "for stronger ones, or compare with maximum likelihood."
        for name, value in statistics.items()
        if value < WEAK
    ]
