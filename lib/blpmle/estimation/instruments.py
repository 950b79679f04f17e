"""The instruments of a GMM fit: the data's own or built ones, screened, counted and named."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import characteristic_sums, screen
from blpmle.core.layout import PRICES, Array, Sample, crossed
from blpmle.errors import Argument, InputError, Notice, listing
from blpmle.estimation.first_stage import endogenous
from blpmle.inputs.formulas.design import INTERCEPT
from blpmle.inputs.specification import Specification, term_of
from blpmle.options.settings import Settings

# Variables by name, each with shape (N,).
Columns = dict[str, Array]


@dataclass(frozen=True)
class Instruments:
    """The instruments that a fit uses.

    Attributes:
        matrices: Z_d and Z_s, each of full rank and starting with its equation's regressors.
        names: those of the excluded instruments, under "demand" and, if there is one, "supply".
        warnings: about any instruments that were dropped.
    """

    matrices: tuple[Array, Array]
    names: dict[str, list[str]]
    warnings: list[Notice]


def choose_instruments(spec: Specification, settings: Settings) -> Instruments:
    """Take the data's own excluded instruments or, if there are none, build some.

    Args:
        spec: the model.
        settings: the estimator's options.

    Returns:
        The instruments, without any that the regressors and the earlier ones span.

    Raises:
        InputError: if there are too few moments for the parameters, or too many for the data.
    """
    given = _given_instruments(spec, settings)
    if any(given):
        return _screened(spec, settings, given, are_given=True)

    candidates = built_instruments(spec)
    try:
        return _screened(spec, settings, candidates, are_given=False)
    except InputError:
        # One side's dummies instrument the other, and may outnumber the clusters.
        dummies = [name for side in candidates for name in side if _is_dummy(name)]
        if not dummies:
            raise
    fewer = [{name: x for name, x in side.items() if name not in dummies} for side in candidates]
    notice = Notice(
        "dummy-moments-dropped",
        f"There are too few clusters to weigh the moments of {listing(dummies, limit=8)} in the "
        "equation that does not have them, so those moments were dropped.",
    )
    return _screened(spec, settings, fewer, are_given=False, earlier=[notice])


def built_instruments(spec: Specification) -> list[Columns]:
    """The excluded instruments that the model's own variables give.

    Each side gets the exogenous variables that it leaves out, then BLP's sums of its own
    characteristics over other products, and then any that a block of θ asks for.

    Returns:
        Those of demand, and those of supply, which are none in a model of demand alone.
    """
    sample, form = spec.sample, spec.form
    x = dict(zip(map(term_of, spec.demand_names), sample.demand.T, strict=True))
    w = dict(zip(map(term_of, spec.cost_names), sample.cost.T, strict=True))
    random = zip(form.random, sample.characteristics[:, form.place("sigma")].T, strict=True)
    with_tastes = {term: column for term, column in random if term != PRICES}
    exogenous = x | with_tastes | w

    def left_out_of(regressors: Columns) -> Columns:
        return {name: column for name, column in exogenous.items() if name not in regressors}

    demand = left_out_of(x) | _sums_over_other_products(spec, x | with_tastes)
    supply = left_out_of(w) | _sums_over_other_products(spec, w) if form.supply else {}
    for block in form.blocks:
        side = supply if block.of_supply else demand
        side.update(block.instruments(sample))
    return [demand, supply]


def _given_instruments(spec: Specification, settings: Settings) -> list[Columns]:
    """The data's excluded instruments, after any variables that are taken as exogenous."""
    demand = _columns(spec.demand_instruments)
    supply = _columns(spec.supply_instruments)
    variables = endogenous(spec.sample, 0, ())
    exogenous = {name: x for name, x in variables.items() if name in settings.exogenous}
    if len(exogenous) == len(spec.form.names):  # least squares, which takes no other instrument
        return [exogenous, supply]
    return [exogenous | demand, supply]


def _columns(table: pd.DataFrame) -> Columns:
    return {str(name): column.to_numpy() for name, column in table.items()}


def _is_dummy(name: str) -> bool:
    """The dummies of a category have names such as C(year)[T.1972]."""
    return "[" in name


def _sums_over_other_products(spec: Specification, columns: Columns) -> Columns:
    """Each variable summed over the firm's other products, its rivals', and those of each group."""
    # The sums of dummies would be many and weak. The sums of "1" count the products.
    summed = {"1": np.ones(len(spec.index))}
    summed |= {name: x for name, x in columns.items() if name != INTERCEPT and not _is_dummy(name)}
    values = np.column_stack(list(summed.values()))

    def sums(grouped: Sample, labels: list[str]) -> Columns:
        """The sums within firms come first, and with one label the rivals' are dropped."""
        names = [f"{label}_sum({name})" for label in labels for name in summed]
        return dict(zip(names, characteristic_sums(grouped, values).T, strict=False))

    sample = spec.sample
    found = sums(sample, ["own", "rival"] if spec.owned else ["others"])
    for kind, codes in sample.groups.items():
        if kind == "subnests":
            codes = crossed([sample.groups["nests"], codes])
        groups_as_firms = replace(sample, firm=codes, ownership=None)
        found |= sums(groups_as_firms, [kind.removesuffix("s")])
    return found


def _screened(
    spec: Specification,
    settings: Settings,
    candidates: list[Columns],
    are_given: bool,
    earlier: Sequence[Notice] = (),
) -> Instruments:
    """Drop the redundant candidates of each side, and count the rest.

    `are_given` says whether they are the user's, and `earlier` has the warnings so far.
    """
    sample = spec.sample
    matrices = []
    names = {}
    dropped = []
    sides = zip(
        ("demand", "supply"), (sample.demand, sample.cost), candidates, sample.effects, strict=True
    )
    for side, regressors, excluded, effects in sides:
        included = regressors.shape[1]
        columns = np.column_stack([regressors, *excluded.values()])
        is_used = screen(effects.remainder(columns), included)
        matrices.append(columns[:, is_used])
        is_kept = dict(zip(excluded, is_used[included:], strict=True))
        names[side] = [name for name in excluded if is_kept[name]]
        redundant = [name for name in excluded if not is_kept[name]]
        # What effects leave of a built sum is often a regressor again, which is no fault.
        if redundant and (are_given or not effects):
            dropped.append(f"for {side}, {listing(redundant, limit=20)}")
    if not sample.form.supply:
        del names["supply"]

    warnings = list(earlier)
    if dropped:
        text = (
            "Instruments that add nothing to the regressors and earlier instruments were "
            f"dropped: {'; '.join(dropped)}."
        )
        warnings.append(Notice("redundant-instruments", text))
    instruments = Instruments((matrices[0], matrices[1]), names, warnings)
    _require_enough_moments(spec, settings, instruments, are_given)
    _require_estimable_weights(spec, settings, instruments)
    return instruments


def _count_moments(settings: Settings, instruments: Instruments) -> int:
    """The number of moments that are means over the rows, which leaves out any micro moments."""
    count = sum(matrix.shape[1] for matrix in instruments.matrices)
    return count + 1 if settings.uncorrelated else count


def _require_enough_moments(
    spec: Specification, settings: Settings, instruments: Instruments, are_given: bool
) -> None:
    moments = _count_moments(settings, instruments)
    if spec.sample.survey is not None:
        moments += len(spec.sample.survey.values)
    parameters = len(spec.names) - len(settings.fixed)
    if moments >= parameters:
        return
    demand, supply = (matrix.shape[1] for matrix in instruments.matrices)
    source = "the instruments given" if are_given else "the instruments that can be built"
    add_cost = "" if spec.cost else "add a `cost` formula and "
    text = (
        f"GMM has {moments} moments ({demand} for demand, {supply} for supply) for {parameters} "
        f"parameters, from the regressors and {source}. Add at least {parameters - moments} more, "
        "in `instruments` or as columns demand_instruments0, supply_instruments0, and so on, or "
        f"{add_cost}use maximum likelihood, which needs none."
    )
    raise InputError(" ".join([text, *instruments.warnings]))


def _require_estimable_weights(
    spec: Specification, settings: Settings, instruments: Instruments
) -> None:
    moments = _count_moments(settings, instruments)
    # A regressor's own moment is spent on its coefficient, and needs no weight.
    weighted = moments - len(spec.demand_names) - len(spec.cost_names)
    if settings.clusters is not None:
        clusters = int(settings.clusters.max()) + 1
        if clusters <= weighted:
            unclustered = Argument("cluster", False)
            raise InputError(
                "GMM's weights need more clusters than excluded instruments, but the "
                f"{settings.cluster} form {clusters} clusters for {weighted} moments of that kind. "
                f"Use finer clusters or fewer instruments, or pass {unclustered} for robust "
                "weights.",
                mentions=[unclustered],
            )
    rows = int((~spec.sample.exactly_fitted.all(0)).sum())
    if rows <= weighted or len(spec.index) <= moments:
        raise InputError(
            f"GMM's weights need more rows than moments, but there are {rows} rows for "
            f"{moments} moments. Use fewer instruments."
        )
