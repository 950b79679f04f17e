"""`blpmle fit`: from files to a fit, and whatever reports the flags ask for."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from blpmle.arguments import whole
from blpmle.cli import output
from blpmle.cli.fit_all import fit_all
from blpmle.cli.flags import METHODS, arguments_for
from blpmle.cli.own_flags import ALL
from blpmle.cli.status import Exit
from blpmle.errors import InputError
from blpmle.estimation.instruments import built_instruments
from blpmle.fit import Fit
from blpmle.inference.bootstrap import MAX_DRAWS
from blpmle.instruments import differentiation_of_table
from blpmle.integration import importance
from blpmle.model import Model
from blpmle.options.model import ModelOptions
from blpmle.reporting import files


def fit(given: Namespace) -> Exit:
    """Run the command on its parsed command line, and return the exit status."""
    outputs = [given.save, given.latex, given.csv, given.figure, given.effects]
    output.check_outputs(outputs, inputs=[given.products, given.agents, given.micro])
    output.check_figure(given.figure)
    if given.bootstrap is not None:
        whole("--bootstrap", given.bootstrap, 2, MAX_DRAWS)
    if given.method == ALL:
        return fit_all(_model(given), given)

    arguments = arguments_for(METHODS[given.method], given)
    fitted = getattr(_model(given), f"fit_{given.method}")(**arguments)
    progress = arguments.get("progress", True)

    # The estimates come first, so that they are not lost if a later step fails.
    fields = output.fit_fields(fitted)
    notices: list[str] = [*fitted.warnings]
    if not given.json:
        print(output.with_flags(fitted.summary()), flush=True)
    try:
        if given.save:
            fitted.save(given.save)
        if given.robust_interval:
            fields |= _robust_interval(fitted, given, notices)
        if given.mean_tastes:
            fields |= _mean_tastes(fitted, given)
        if given.bootstrap is not None:
            fields |= _bootstrap(fitted, given, arguments.get("seed", 0), progress, notices)
    finally:
        if given.json:
            output.print_json(fields | output.warning_fields(notices))

    if given.latex:
        fitted.to_latex(given.latex)
    if given.effects:
        files.write_csv(given.effects, fitted.effects().reset_index())
    if given.csv:
        files.write_csv(given.csv, _by_product(fitted))
    if given.diagnose or given.figure:
        diagnostics = fitted.diagnose(progress=progress)
        report = output.with_flags(diagnostics._report())
        print(f"\n{report}", file=sys.stderr if given.json else sys.stdout)
        if given.figure:
            output.write_figure(given.figure, diagnostics.plot)
    return output.exit_status(fitted)


def _model(given: Namespace) -> Model:
    arguments = arguments_for(ModelOptions, given)
    if given.importance is not None:
        size = None if given.importance == "auto" else given.importance
        arguments["integration"] = importance(size, given.importance_seed or 0)
    model = Model(given.products, **arguments)
    if (given.effects or given.mean_tastes) and not model._specification.absorb:
        raise InputError("--effects and --mean-tastes need `absorb`.")
    if given.differentiation:
        version = given.differentiation_version or "local"
        return _with_differentiation(model, given.differentiation, version)
    return model


def _with_differentiation(model: Model, formula: str, version: str) -> Model:
    """The model with differentiation instruments added to those of each equation.

    If the data have no instruments, they are added to those that GMM would build.
    """
    spec = model._specification
    spec.require_owners("Differentiation instruments")
    assert spec.table is not None
    sample = spec.sample
    added = differentiation_of_table(spec.table, sample.market, sample.firm, formula, version)
    demand = spec.demand_instruments
    supply = spec.supply_instruments
    if demand.empty and supply.empty:
        built_demand, built_supply = built_instruments(spec)
        demand = pd.DataFrame(built_demand, spec.index)
        supply = pd.DataFrame(built_supply, spec.index)
    demand = pd.concat([demand, added], axis=1)
    if spec.cost:
        supply = pd.concat([supply, added], axis=1)
    return Model._of(replace(spec, demand_instruments=demand, supply_instruments=supply))


def _robust_interval(fitted: Fit, given: Namespace, notices: list[str]) -> dict[str, Any]:
    """Print a robust interval or return its JSON fields, and add its warnings to `notices`."""
    name = given.robust_interval
    with output.collecting_warnings() as notes:
        interval = fitted.robust_interval(name)
    notices.extend(notes)
    table = pd.DataFrame([interval], [name])
    if not given.json:
        report = output.table_report("Robust interval", ("Coverage", "95%"), table)
        print(f"\n{output.with_flags(replace(report, notes=notes))}")
    return {"robust_interval": table.to_dict("index")}


def _mean_tastes(fitted: Fit, given: Namespace) -> dict[str, Any]:
    """Print the mean tastes, unless the output is JSON, and return their JSON fields."""
    tastes = fitted.mean_tastes(given.mean_tastes)
    if not given.json:
        print(f"\n{output.table_report('Mean tastes', ('Formula', given.mean_tastes), tastes)}")
    return {"mean_tastes": tastes.to_dict("index")}


def _bootstrap(
    fitted: Fit, given: Namespace, seed: int, progress: bool, notices: list[str]
) -> dict[str, Any]:
    """Print the bootstrap or return its JSON fields, and add its warnings to `notices`."""
    by: Any = given.bootstrap_by or "market"
    with output.collecting_warnings() as notes:
        draws = fitted.bootstrap(given.bootstrap, by, seed, progress=progress)
    notices.extend(notes)
    if not given.json:
        print(f"\n{output.with_flags(replace(draws._report(), notes=notes))}")
    return {"bootstrap": draws.confidence_intervals().to_dict("index")}


def _by_product(fitted: Fit) -> pd.DataFrame:
    """The table that --csv writes."""
    columns: list[Any] = [output.products_of(fitted)]
    if fitted._spec.owned and not fitted._state.inelastic.all():
        columns += [fitted.costs(), fitted.markups()]
    columns += [fitted.own_elasticities(), fitted.residuals()]
    influence = fitted.influence()[["alpha", "flagged"]]
    columns.append(influence.rename(columns={"alpha": "influence_on_alpha"}))
    return pd.concat(columns, axis=1)
