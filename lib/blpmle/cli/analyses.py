"""The commands that start from saved fits.

Each takes the parsed command line, and returns the exit status.
"""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import blpmle
from blpmle.cli import output
from blpmle.cli.changes import read_changes
from blpmle.cli.status import Exit
from blpmle.counterfactuals.owners import known_firms
from blpmle.counterfactuals.results import Counterfactual, Merger
from blpmle.errors import InputError
from blpmle.fit import Fit
from blpmle.model import load
from blpmle.reporting import files
from blpmle.reporting.frame import ReportFrame
from blpmle.reporting.report import Report, number, percent

# The headings of the two ends of a 95% confidence interval.
INTERVAL_HEADINGS = ("2.5%", "97.5%")


def merger(given: Namespace) -> Exit:
    """`blpmle merger`: merge some firms, with any savings in their costs."""
    output.check_outputs([given.csv, given.latex], inputs=[given.fit])
    if not -1 < given.savings < 1:
        raise InputError(f"--savings is a fraction, such as 0.05 for 5%, not {given.savings:g}.")
    fitted = load(given.fit)
    spec = fitted._spec
    spec.require_owners("Mergers")
    products = output.products_of(fitted)
    firms = [known_firms(spec, [name])[0] for name in (given.buyer, *given.sellers)]
    is_merging = products["firm_ids"].isin(firms).to_numpy()

    with output.collecting_warnings() as raised:
        costs = fitted._state.costs
        savings = np.where(is_merging, given.savings * np.abs(costs), 0.0)
        new_owners = products["firm_ids"].mask(is_merging, firms[0])
        merged = fitted.merger(new_owners, costs=costs - savings, markets=given.market)
        grouped = _price_effects_by(merged, given.by)
    notes = output.distinct_in_flags([*fitted._result.warnings, *raised])

    if given.json:
        fields = _merger_fields(merged, given.screens) | _grouped_fields(grouped)
        output.print_json(fields | output.warning_fields(notes))
    else:
        _print_merger(merged, given.screens, notes)
    _show_grouped(grouped, given)
    if given.csv:
        tables = [
            products.assign(new_prices=merged.prices, new_shares=merged.shares),
            _price_changes(merged),
        ]
        if given.screens:
            tables.append(merged.screens("product"))
        files.write_csv(given.csv, pd.concat(tables, axis=1))
    return output.exit_status(fitted)


def _merger_fields(merged: Merger, with_screens: bool) -> dict[str, Any]:
    screens = {"screens": merged.screens().to_dict("index")} if with_screens else {}
    surplus = merged.consumer_surplus_changes.to_dict() if merged._has_surplus else None
    return {
        **screens,
        "mean_price_effects": merged.mean_price_effects().to_dict("index"),
        "prices": merged.prices.tolist(),
        "shares": merged.shares.tolist(),
        "consumer_surplus_changes": surplus,
    }


def _print_merger(merged: Merger, with_screens: bool, notes: list[str]) -> None:
    effects = merged.mean_price_effects()[["estimate", "lower", "upper"]]
    rows = [[str(name), *map(percent, values)] for name, values in effects.iterrows()]
    header = ["", "mean price change", *INTERVAL_HEADINGS]
    print(replace(merged._report(), header=header, rows=rows, notes=notes))
    if with_screens:
        fact = "Means", "over the merging firms' products, weighted by their shares"
        print(f"\n{output.table_report('Screens by market', fact, merged.screens())}")


def _price_effects_by(outcome: Counterfactual, by: str | None) -> pd.DataFrame | None:
    return None if by is None else outcome.price_effects(by=by)


def _grouped_fields(grouped: pd.DataFrame | None) -> dict[str, Any]:
    return {} if grouped is None else {"price_effects": _with_labels(grouped).to_dict("records")}


def _show_grouped(grouped: pd.DataFrame | None, given: Namespace) -> None:
    """Print the table of --by, unless the output is JSON, and write it to any --latex file."""
    if grouped is None:
        return
    if not given.json:
        print(f"\n{grouped}")
    if given.latex:
        grouped.to_latex(given.latex)


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """A table with the labels of its rows as its first columns."""
    return table.reset_index(allow_duplicates=True)


def _price_changes(outcome: Counterfactual) -> pd.DataFrame:
    return outcome.price_effects().rename(columns={"estimate": "price_change"})


def counterfactual(given: Namespace) -> Exit:
    """`blpmle counterfactual`: change the products, their costs or their taxes."""
    outputs = [given.csv, given.figure, given.latex]
    output.check_outputs(outputs, inputs=[given.fit, given.changes, given.add])
    output.check_figure(given.figure)
    fitted = load(given.fit)
    changes = _requested_changes(fitted, given)
    with output.collecting_warnings() as raised:
        outcome = fitted.counterfactual(**changes)
        grouped = _price_effects_by(outcome, given.by)
    notes = output.distinct_in_flags([*fitted._result.warnings, *raised])

    totals = outcome.table()
    if given.json:
        fields = {
            "totals": totals.to_dict("index"),
            "mean_price_effects": outcome.mean_price_effects().to_dict("index"),
            "prices": outcome.prices.tolist(),
            "shares": outcome.shares.tolist(),
        }
        output.print_json(fields | _grouped_fields(grouped) | output.warning_fields(notes))
    else:
        report = outcome._report()
        intervals = totals[["lower", "upper"]].to_numpy()
        rows = [
            [*row, *map(number, interval)]
            for row, interval in zip(report.rows, intervals, strict=True)
        ]
        header = [*report.header, *INTERVAL_HEADINGS]
        print(replace(report, header=header, rows=rows, notes=[*report.notes, *notes]))
    _show_grouped(grouped, given)
    if given.csv:
        files.write_csv(given.csv, _before_and_after(fitted, outcome))
    if given.figure:
        output.write_figure(given.figure, outcome.plot)
    return output.exit_status(fitted)


def _requested_changes(fitted: Fit, given: Namespace) -> dict[str, Any]:
    """The arguments of `Fit.counterfactual`, from the file of changes and the other flags."""
    changes = read_changes(given.changes, fitted) if given.changes else {}
    from_flags: dict[str, Any] = {}
    if given.tax is not None:
        from_flags["tax"] = given.tax
    if given.fixed_prices:
        from_flags["fixed_prices"] = True
    if given.add:
        from_flags["add"] = given.add
    for name in from_flags:
        if name in changes:
            raise InputError(f"Give `{name}` or a column of that name in --changes, not both.")
    if not changes and not from_flags:
        raise InputError("A counterfactual needs --changes, --add or --tax.")
    return changes | from_flags


def _before_and_after(fitted: Fit, outcome: Counterfactual) -> pd.DataFrame:
    """A row for each product. Entrants come last, with only their market among the old columns."""
    after = pd.concat([outcome.prices, outcome.shares, outcome.profits], axis=1).add_prefix("new_")
    # As objects, ids that are whole numbers stay so beside the entrants' missing values.
    before = output.products_of(fitted).astype(object).reset_index(drop=True)
    before = before.reindex(range(len(after)))
    markets = outcome._change.after.market
    before["market_ids"] = [fitted._spec.market_ids[market] for market in markets]
    return pd.concat([before.set_axis(after.index), after, _price_changes(outcome)], axis=1)


def elasticities(given: Namespace) -> Exit:
    """`blpmle elasticities`: those of groups of products, or of the products of one market."""
    output.check_outputs([given.csv, given.latex], inputs=[given.fit])
    fitted = load(given.fit)
    with output.collecting_warnings() as raised:
        if given.by:
            table = fitted.group_elasticities(given.by, markets=given.market)
        else:
            table = fitted.elasticities(given.market[0], of=given.of or "prices")
            table.index = table.index.to_flat_index().rename("sales of")
    if not isinstance(table, ReportFrame):
        note = "The change in the row's sales, in percent, when the column's price rises by 1%."
        table = ReportFrame.of(table, f"Price elasticities in market {given.market[0]}", note)
    notes = output.distinct_in_flags([*fitted._result.warnings, *raised])

    labelled = _with_labels(table).rename(columns=str)
    if given.json:
        fields = {"elasticities": labelled.to_dict("split", index=False)}
        output.print_json(fields | output.warning_fields(notes))
    else:
        print(table)
        if notes:
            print(f"\n{Report('Warnings', [], notes=notes)}")
    if given.csv:
        files.write_csv(given.csv, labelled)
    if given.latex:
        table.to_latex(given.latex)
    return output.exit_status(fitted)


def compare(given: Namespace) -> Exit:
    """`blpmle compare`: test one saved fit against another."""
    with output.collecting_warnings() as raised:
        test = blpmle.compare(*map(load, given.fits), cluster=given.cluster)
    if given.json:
        names = "test", "statistic", "df", "p_value", "preferred"
        fields = {name: getattr(test, name) for name in names}
        output.print_json(fields | output.warning_fields(raised))
    else:
        print(output.with_flags(replace(test._report(), notes=raised)))
    return Exit.SUCCESS
