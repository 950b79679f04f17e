"""The instruments of a GMM fit: the data's own or built ones, screened, counted and named."""

from dataclasses import dataclass, replace

import numpy as np

from blpmle.core.estimators.instruments import characteristic_sums, screen
from blpmle.core.layout import PRICES, Array, crossed
from blpmle.errors import InputError, listing
from blpmle.estimation.first_stage import endogenous, first_stage
from blpmle.inputs.formulas.design import INTERCEPT
from blpmle.inputs.specification import Specification, term_of
from blpmle.options.settings import Settings

Columns = dict[str, Array]


@dataclass(frozen=True)
class Instruments:
    matrices: tuple[Array, Array]  # Z_d and Z_s, each starting with its side's regressors
    names: dict[str, list[str]]  # of the excluded ones, by side
    warnings: list[str]
    first_stage: dict[str, float]


def choose(spec: Specification, settings: Settings) -> Instruments:
    given = [
        {str(name): column.to_numpy() for name, column in frame.items()}
        for frame in (spec.demand_instruments, spec.supply_instruments)
    ]
    own = {k: x for k, x in endogenous(spec.sample, 0, ()).items() if k in settings.exogenous}
    if own:  # if they are all that demand has, it is least squares
        given[0] = own | ({} if len(own) == len(spec.form.names) else given[0])
    if any(given):
        return _screened(spec, given, True, settings, [])
    sides = built(spec)
    try:
        return _screened(spec, sides, False, settings, [])
    except InputError:
        # One side's dummies instrument the other, and may outnumber the clusters.
        dummies = [name for side in sides for name in side if "[" in name]
        if not dummies:
            raise
    fewer = [{name: side[name] for name in side if name not in dummies} for side in sides]
    note = (
        f"There are too few clusters to weigh the moments of {listing(dummies, limit=8)} in the "
        "equation that does not have them, so those moments were dropped."
    )
    return _screened(spec, fewer, False, settings, [note])


def _screened(
    spec: Specification,
    candidates: list[Columns],
    given: bool,
    settings: Settings,
    warnings: list[str],
) -> Instruments:
    sample = spec.sample
    matrices, names, dropped = [], {}, []
    sides = zip(
        ("demand", "supply"), (sample.demand, sample.cost), candidates, sample.effects, strict=True
    )
    for side, regressors, excluded, effects in sides:
        columns = np.column_stack([regressors, *excluded.values()])
        used = screen(effects.remainder(columns), regressors.shape[1])
        kept = dict(zip(excluded, used[regressors.shape[1] :], strict=True))
        matrices.append(columns[:, used])
        names[side] = [name for name in kept if kept[name]]
        # What effects leave of a built sum is often a regressor again, which is no fault.
        if (given or not effects) and (redundant := [name for name in kept if not kept[name]]):
            dropped.append(f"for {side}, {listing(redundant, limit=20)}")

    if dropped:
        warnings.append(
            "Instruments that add nothing to the regressors and earlier instruments were "
            f"dropped: {'; '.join(dropped)}."
        )
    _check_counts(spec, [matrix.shape[1] for matrix in matrices], given, settings, warnings)
    statistics, weak = first_stage(sample, 0, matrices[0], settings.fixed, settings.exogenous)
    of_output = first_stage(sample, 1, matrices[1], settings.fixed, ())
    statistics, weak = (
        statistics | of_output[0],
        ([] if settings.uncorrelated else weak) + of_output[1],
    )
    if not sample.form.supply:
        del names["supply"]
    return Instruments((matrices[0], matrices[1]), names, warnings + weak, statistics)


def built(spec: Specification) -> list[Columns]:
    """For each side, the exogenous variables that it excludes, then BLP's sums of its own."""
    sample, form = spec.sample, spec.form
    x = dict(zip(map(term_of, spec.demand_names), sample.demand.T, strict=True))
    w = dict(zip(map(term_of, spec.cost_names), sample.cost.T, strict=True))
    normal = sample.characteristics[:, form.place("sigma")].T
    tastes = {term: x for term, x in zip(form.random, normal, strict=True) if term != PRICES}
    exogenous = {**x, **tastes, **w}
    sides = [
        {name: column for name, column in exogenous.items() if name not in regressors}
        | _sums(spec, summed)
        for regressors, summed in ((x, {**x, **tastes}), (w, w))[: 1 + form.supply]
    ]
    for block in form.blocks:
        sides[block.of_supply] |= block.instruments(sample)
    return [*sides, {}][:2]


def _sums(spec: Specification, columns: Columns) -> Columns:
    # Sums of a category's dummies, named as in C(year)[T.1972], would be many and weak.
    summed = {"1": np.ones(len(spec.index))} | {
        name: column for name, column in columns.items() if name != INTERCEPT and "[" not in name
    }
    sample, values = spec.sample, np.column_stack(list(summed.values()))
    groups = {("own", "rival") if spec.owned else ("others",): sample}
    for kind, codes in sample.groups.items():
        codes = crossed([sample.groups["nests"], codes]) if kind == "subnests" else codes
        groups[kind.removesuffix("s"),] = replace(sample, firm=codes, ownership=None)
    sums: Columns = {}
    for labels, grouped in groups.items():
        names = [f"{label}_sum({name})" for label in labels for name in summed]
        sums |= dict(zip(names, characteristic_sums(grouped, values).T, strict=False))
    return sums


def _check_counts(
    spec: Specification, counts: list[int], given: bool, settings: Settings, notes: list[str]
) -> None:
    moments = sum(counts) + settings.uncorrelated
    micro = len(spec.sample.survey.values) if spec.sample.survey else 0
    if moments + micro < (parameters := len(spec.names) - len(settings.fixed)):
        moments += micro
        source = "the instruments given" if given else "the instruments that can be built"
        add = "" if spec.cost else "add a `cost` formula and "
        raise InputError(
            f"GMM has {moments} moments ({counts[0]} for demand, {counts[1]} for supply) for "
            f"{parameters} parameters, from the regressors and {source}. Add at least "
            f"{parameters - moments} more, in `instruments` or as columns demand_instruments0, "
            "supply_instruments0, and so on, "
            f"or {add}use maximum likelihood, which needs none. {' '.join(notes)}".strip()
        )
    # A regressor's own moment is spent on its coefficient, and needs no weight.
    weighted = moments - len(spec.demand_names) - len(spec.cost_names)
    if settings.clusters is not None and (clusters := int(settings.clusters.max()) + 1) <= weighted:
        raise InputError(
            "GMM's weights need more clusters than excluded instruments, but the "
            f"{settings.cluster} form {clusters} clusters for {weighted} moments of that kind. Use "
            "finer clusters or fewer instruments, or pass cluster=False for robust weights."
        )
    if (rows := int((~spec.sample.exact.all(0)).sum())) <= weighted or len(spec.index) <= moments:
        raise InputError(
            f"GMM's weights need more rows than moments, but there are {rows} rows for "
            f"{moments} moments. Use fewer instruments."
        )
