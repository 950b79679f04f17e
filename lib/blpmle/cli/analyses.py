"""The commands that start from saved fits. Each returns the exit status."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

import blpmle
from blpmle.cli import output
from blpmle.cli.arguments import in_flags
from blpmle.cli.changes import read_changes
from blpmle.counterfactuals.owners import known_firms
from blpmle.errors import InputError
from blpmle.model import load
from blpmle.reporting import files
from blpmle.reporting.report import number, percent


def merger(given: Namespace) -> int:
    output.check_outputs([given.csv], inputs=[given.fit])
    if not -1 < given.savings < 1:
        raise InputError(f"--savings is a fraction, such as 0.05 for 5%, not {given.savings:g}.")
    fitted = load(given.fit)
    spec, products = fitted._spec, output.products_of(fitted)
    spec.require_owners("Mergers")
    firms = [known_firms(spec, [name])[0] for name in (given.buyer, *given.sellers)]
    parties = products["firm_ids"].isin(firms).to_numpy()
    if given.market:
        parties = parties & np.isin(spec.sample.market, list(map(spec.market_code, given.market)))
    with output.hearing() as heard:
        costs = fitted.costs()
        merged = fitted.merger(
            products["firm_ids"].mask(parties, firms[0]),
            costs=costs - given.savings * costs.abs() * parties,
        )
    notes = list(dict.fromkeys(map(in_flags, [*fitted._result.warnings, *heard])))
    effects = merged.mean_price_effects()

    screens = {"screens": merged.screens().to_dict("index")} if given.screens else {}
    if given.json:
        output.print_json(
            **screens,
            mean_price_effects=effects.to_dict("index"),
            prices=merged.prices.tolist(),
            shares=merged.shares.tolist(),
            consumer_surplus_changes=merged.consumer_surplus_changes.to_dict(),
            warnings=notes,
        )
    else:
        limits = effects[["estimate", "lower", "upper"]]
        rows = [[str(name), *map(percent, values)] for name, values in limits.iterrows()]
        header = ["", "mean price change", "2.5%", "97.5%"]
        print(replace(merged._report(), header=header, rows=rows, notes=notes))
        if screens:
            fact = "Means", "over the merging firms' products, weighted by their shares"
            print(f"\n{output.tabled('Screens by market', fact, merged.screens())}")
    if given.csv:
        new = {"new_prices": merged.prices, "new_shares": merged.shares}
        changes = merged.price_effects().rename(columns={"estimate": "price_change"})
        more = [merged.screens("product")] if screens else []
        files.write_csv(given.csv, pd.concat([products.assign(**new), changes, *more], axis=1))
    return 0 if fitted.converged else 1


def counterfactual(given: Namespace) -> int:
    output.check_outputs([given.csv, given.figure], inputs=[given.fit, given.changes, given.add])
    output.check_figure(given.figure)
    fitted = load(given.fit)
    changes = read_changes(given.changes, fitted) if given.changes else {}
    for name, value in {"tax": given.tax, "fixed_prices": given.fixed_prices or None}.items():
        if value is not None and changes.setdefault(name, value) is not value:
            raise InputError(f"Give `{name}` or a column of that name in --changes, not both.")
    changes |= {"add": given.add} if given.add else {}
    if not changes:
        raise InputError("A counterfactual needs --changes, --add or --tax.")
    with output.hearing() as heard:
        change = fitted.counterfactual(**changes)
    notes = list(dict.fromkeys(map(in_flags, [*fitted._result.warnings, *heard])))
    table = change.table()
    if given.json:
        output.print_json(
            totals=table.to_dict("index"),
            mean_price_effects=change.mean_price_effects().to_dict("index"),
            prices=change.prices.tolist(),
            shares=change.shares.tolist(),
            warnings=notes,
        )
    else:
        report, limits = change._report(), table[["lower", "upper"]].to_numpy()
        rows = [[*row, *map(number, pair)] for row, pair in zip(report.rows, limits, strict=True)]
        header = [*report.header, "2.5%", "97.5%"]
        print(replace(report, header=header, rows=rows, notes=[*report.notes, *notes]))
    if given.csv:
        new = pd.concat([change.prices, change.shares, change.profits], axis=1).add_prefix("new_")
        effects = change.price_effects().rename(columns={"estimate": "price_change"})
        old = (
            output.products_of(fitted)
            .astype(object)
            .reset_index(drop=True)
            .reindex(range(len(new)))
        )
        old["market_ids"] = [fitted._spec.market_ids[t] for t in change._change.after.market]
        files.write_csv(given.csv, pd.concat([old.set_axis(new.index), new, effects], axis=1))
    if given.figure:
        output.write_figure(given.figure, change.plot)
    return 0 if fitted.converged else 1


def compare(given: Namespace) -> int:
    with output.hearing() as heard:
        test = blpmle.compare(*map(load, given.fits), cluster=given.cluster)
    if given.json:
        names = "test", "statistic", "df", "p_value", "preferred"
        output.print_json(**{name: getattr(test, name) for name in names}, warnings=heard)
    else:
        print(output.with_flags(replace(test._report(), notes=heard)))
    return 0
