"""The commands that fit a model and that write an example. Each returns the exit status."""

import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from typing import Any

import pandas as pd

from blpmle.arguments import whole
from blpmle.cli import output
from blpmle.cli.arguments import in_flags
from blpmle.errors import InputError
from blpmle.estimation.instruments import built
from blpmle.fit import Fit
from blpmle.inference.bootstrap import MAX_DRAWS
from blpmle.instruments import _of_table
from blpmle.integration import importance
from blpmle.model import Model
from blpmle.reporting import files
from blpmle.synthetic import simulate


def fit(given: Namespace) -> int:
    outputs = [given.save, given.latex, given.csv, given.figure, given.effects]
    output.check_outputs(outputs, inputs=[given.products, given.agents, given.micro])
    output.check_figure(given.figure)
    if given.bootstrap is not None:
        whole("--bootstrap", given.bootstrap, 2, MAX_DRAWS)
    fitted = _estimate(_model(given), given)

    # The estimates come first, so that they are not lost if a later step fails.
    fields: dict[str, Any] = {
        "converged": fitted.converged,
        "log_likelihood": fitted.log_likelihood,
        "estimates": fitted.estimates.to_dict(),
        "std_errors": fitted.std_errors.to_dict(),
        "simulation_errors": fitted.simulation_errors.to_dict(),
        "agreement": None if fitted.agreement is None else fitted.agreement.to_dict("index"),
        "warnings": list(map(in_flags, fitted.warnings)),
    }
    if fitted.micro is not None:
        fields["micro"] = fitted.micro.reset_index(names="moment").to_dict("records")
    if not given.json:
        print(output.with_flags(fitted.summary()), flush=True)
    try:
        if given.save:
            fitted.save(given.save)
        if given.mean_tastes:
            fields["mean_tastes"] = (tastes := fitted.mean_tastes(given.mean_tastes)).to_dict(
                "index"
            )
            if not given.json:
                print(f"\n{output.tabled('Mean tastes', ('Formula', given.mean_tastes), tastes)}")
        if given.bootstrap is not None:
            _bootstrap(fitted, given, fields)
    finally:
        if given.json:
            output.print_json(**fields)
    if given.latex:
        fitted.to_latex(given.latex)
    if given.effects:
        files.write_csv(given.effects, fitted.effects().reset_index())
    if given.csv:
        parts: list[Any] = [fitted.costs(), fitted.markups()] if fitted._spec.owned else []
        parts += [fitted.own_elasticities(), fitted.residuals()]
        influence = fitted.influence()[["alpha", "flagged"]]
        parts.append(influence.rename(columns={"alpha": "influence_on_alpha"}))
        files.write_csv(given.csv, pd.concat([output.products_of(fitted), *parts], axis=1))
    if given.diagnose or given.figure:
        diagnostics = fitted.diagnose(progress=not given.quiet)
        print(f"\n{diagnostics}", file=sys.stderr if given.json else sys.stdout)
        if given.figure:
            output.write_figure(given.figure, diagnostics.plot)
    return 0 if fitted.converged else 1


def example(given: Namespace) -> int:
    products, path = simulate(), files.as_path(given.directory) / "products.csv"
    data = products.to_csv(index=False, lineterminator="\n").encode()
    with files.accessing(path, "written"):
        if not (path.is_file() and path.read_bytes() == data):
            if os.path.lexists(path):
                raise InputError(f"{path} exists, and is left as it is. Name another directory.")
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write(path, data)
    truth = products.attrs["parameters"]
    print(
        f"Wrote {len(products)} simulated products to {path}, with alpha = {truth['alpha']:g} and "
        f"sigma[x] = {truth['sigma[x]']:g}. Fit them with:\n",
        file=sys.stderr,
    )
    name = os.path.join(".", path) if str(path).startswith("-") else str(path)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    print(f'blpmle fit {quoted} --demand "1 + x + prices" --random "0 + x" --cost "1 + x + w"')
    return 0


def _bootstrap(fitted: Fit, given: Namespace, fields: dict[str, Any]) -> None:
    with output.hearing() as notes:
        by: Any = given.bootstrap_by or "market"
        draws = fitted.bootstrap(given.bootstrap, by, given.seed, progress=not given.quiet)
    fields["bootstrap"] = draws.confidence_intervals().to_dict("index")
    fields["warnings"] += map(in_flags, notes)
    if not given.json:
        print(f"\n{output.with_flags(replace(draws._report(), notes=notes))}")


def _model(given: Namespace) -> Model:
    named = vars(given) | {
        "absorb": given.absorb or {"demand": given.demand_absorb, "cost": given.cost_absorb},
        "instruments": {"demand": given.instruments, "cost": given.cost_instruments},
        "columns": given.column,
        "sheet": {"products": given.sheet, "agents": given.agents_sheet},
    }
    if given.importance is not None:
        size = None if given.importance == "auto" else given.importance
        named["integration"] = importance(size, given.importance_seed or 0)
    model = Model(**_taken_by(Model, named))
    if (given.effects or given.mean_tastes) and not model._specification.absorb:
        raise InputError("--effects and --mean-tastes need `absorb`.")
    return _with_differentiation(model, given) if given.differentiation else model


def _with_differentiation(model: Model, given: Namespace) -> Model:
    """They join each side's own instruments or, if the data have none, the ones that are built."""
    spec, version = model._specification, given.differentiation_version or "local"
    spec.require_owners("Differentiation instruments")
    assert spec.table is not None
    added = _of_table(
        spec.table, spec.sample.market, spec.sample.firm, given.differentiation, version
    )
    sides = [spec.demand_instruments, spec.supply_instruments]
    if all(side.empty for side in sides):
        sides = [pd.DataFrame(side, spec.index) for side in built(spec)]
    demand, supply = (pd.concat([side, added], axis=1) for side in sides)
    return Model._of(
        replace(
            spec, demand_instruments=demand, supply_instruments=supply if spec.cost else sides[1]
        )
    )


def _estimate(model: Model, given: Namespace) -> Fit:
    method: Callable[..., Fit] = model.fit_mle if given.method == "mle" else model.fit_gmm
    named = vars(given) | {
        "fixed": given.fix,
        "bounds": given.bound,
        "cluster": False if given.no_cluster else given.cluster,
        "progress": not given.quiet,
        "supply": not given.no_supply,
    }
    if given.demand_variance or given.cost_variance:
        named["variance"] = {"demand": given.demand_variance, "cost": given.cost_variance}
    return method(**_taken_by(method, named))


def _taken_by(function: Callable[..., Any], named: dict[str, Any]) -> dict[str, Any]:
    """A flag goes to the argument of its own name. One that is not given leaves the default."""
    return {
        name: named[name] for name in signature(function).parameters if named.get(name) is not None
    }
