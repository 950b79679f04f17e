"""The instruments of a GMM fit: the data's own or built ones, screened, counted and named."""

from dataclasses import dataclass

import numpy as np

from blpmle.core.estimators.instruments import characteristic_sums, screen
from blpmle.core.layout.sample import Array
from blpmle.errors import InputError
from blpmle.inputs import Specification
from blpmle.inputs.building.formulas import INTERCEPT
from blpmle.inputs.reading.messages import listing

WEAK = 10  # Staiger and Stock's (1997) rule of thumb for the first-stage F statistic

Columns = dict[str, Array]


@dataclass(frozen=True)
class Instruments:
    matrices: tuple[Array, Array]  # Z_d and Z_s, each starting with its side's regressors
    names: dict[str, list[str]]  # of the excluded ones, by side
    warnings: list[str]


def choose(spec: Specification, fixed: int) -> Instruments:
    """fixed: how many of the parameters need no moments."""
    given = [
        {str(name): column.to_numpy() for name, column in frame.items()}
        for frame in (spec.demand_instruments, spec.supply_instruments)
    ]
    if any(given):
        return _screened(spec, given, True, fixed, [])
    built = _built(spec)
    try:
        return _screened(spec, built, False, fixed, [])
    except InputError:
        # One side's dummies instrument the other, and may outnumber the clusters.
        dummies = [name for side in built for name in side if "[" in name]
        if not dummies:
            raise
    fewer = [{name: side[name] for name in side if name not in dummies} for side in built]
    note = (
        f"There are too few clusters to weigh the moments of {listing(dummies, limit=8)} in the "
        "equation that does not have them, so those moments were dropped."
    )
    return _screened(spec, fewer, False, fixed, [note])


def _screened(
    spec: Specification, candidates: list[Columns], given: bool, fixed: int, warnings: list[str]
) -> Instruments:
    sample = spec.sample
    matrices, names, dropped = [], {}, []
    sides = zip(("demand", "supply"), (sample.demand, sample.cost), candidates, strict=True)
    for side, regressors, excluded in sides:
        columns = np.column_stack([regressors, *excluded.values()])
        used = screen(columns, regressors.shape[1])
        kept = dict(zip(excluded, used[regressors.shape[1] :], strict=True))
        matrices.append(columns[:, used])
        names[side] = [name for name in kept if kept[name]]
        if redundant := [name for name in kept if not kept[name]]:
            dropped.append(f"for {side}, {listing(redundant, limit=20)}")

    if dropped:
        warnings.append(
            "Instruments that add nothing to the regressors and earlier instruments were "
            f"dropped: {'; '.join(dropped)}."
        )
    _check_counts(spec, [matrix.shape[1] for matrix in matrices], given, fixed, warnings)
    warnings += _first_stage(sample.prices, sample.demand, matrices[0])
    return Instruments((matrices[0], matrices[1]), names, warnings)


def _built(spec: Specification) -> list[Columns]:
    """For each side, the exogenous variables that it excludes, then BLP's sums of its own."""
    sample, form = spec.sample, spec.sample.form
    x = dict(zip(map(_term, spec.demand_names), sample.demand.T, strict=True))
    w = dict(zip(map(_term, spec.cost_names), sample.cost.T, strict=True))
    tastes = {
        _term(spec.nonlinear_names[k]): sample.characteristics[:, k]
        for k in range(1, 1 + form.sigmas)
        if not form.on_price[k]
    }
    exogenous = {**x, **tastes, **w}
    return [
        {name: column for name, column in exogenous.items() if name not in regressors}
        | _sums(spec, summed)
        for regressors, summed in ((x, {**x, **tastes}), (w, w))
    ]


def _sums(spec: Specification, columns: Columns) -> Columns:
    # Sums of a category's dummies, named as in C(year)[T.1972], would be many and weak.
    summed = {"1": np.ones(len(spec.index))} | {
        name: column for name, column in columns.items() if name != INTERCEPT and "[" not in name
    }
    sums = characteristic_sums(spec.sample, np.column_stack(list(summed.values())))
    names = [f"{owner}_sum({name})" for owner in ("own", "rival") for name in summed]
    return dict(zip(names, sums.T, strict=True))


def _term(parameter: str) -> str:
    return parameter.partition("[")[2].removesuffix("]")


def _check_counts(
    spec: Specification, counts: list[int], given: bool, fixed: int, notes: list[str]
) -> None:
    moments, parameters = sum(counts), len(spec.names) - fixed
    if moments < parameters:
        source = "the instruments given" if given else "the instruments that can be built"
        raise InputError(
            f"GMM has {moments} moments ({counts[0]} for demand, {counts[1]} for supply) for "
            f"{parameters} parameters, from the regressors and {source}. Add at least "
            f"{parameters - moments} more, in `instruments` or as columns demand_instruments0, "
            "supply_instruments0, and so on, "
            f"or use maximum likelihood, which needs none. {' '.join(notes)}".strip()
        )
    # A regressor's own moment is spent on its coefficient, and needs no weight.
    weighted = moments - len(spec.demand_names) - len(spec.cost_names)
    if spec.clusters is not None and (clusters := int(spec.clusters.max()) + 1) <= weighted:
        raise InputError(
            f"GMM's weights need more clusters than excluded instruments, but the clustering_ids "
            f"form {clusters} clusters for {weighted} moments of that kind. Use finer clusters or "
            "fewer instruments, or drop the clustering_ids for robust weights."
        )
    if len(spec.index) <= moments:
        raise InputError(
            f"GMM's weights need more rows than moments, but there are {len(spec.index)} rows for "
            f"{moments} moments. Use fewer instruments."
        )


def _first_stage(prices: Array, regressors: Array, instruments: Array) -> list[str]:
    """Warnings unless the excluded demand instruments move the price, without being the price."""
    excluded = instruments.shape[1] - regressors.shape[1]
    if excluded == 0:
        return [
            "Demand has no excluded instrument, so the price is not instrumented and alpha rests "
            "on the supply moments alone. Add a cost shifter as demand_instruments0."
        ]
    before, after = (
        np.sum((prices - basis @ (basis.T @ prices)) ** 2)
        for basis in (np.linalg.qr(regressors)[0], np.linalg.qr(instruments)[0])
    )
    if after < 1e-10 * before:
        return [
            "The demand instruments reproduce the price exactly, so it is treated as exogenous. "
            "Remove the price from among them."
        ]
    statistic = (before - after) / excluded / (after / (len(prices) - instruments.shape[1]))
    if statistic < WEAK:
        return [
            f"The instruments for the price are weak: the first-stage F statistic is "
            f"{statistic:.1f}, under {WEAK}. GMM may be biased, and its standard errors too small."
        ]
    return []
