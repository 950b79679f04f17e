"""Opening the products and the agents, under the user's names for our columns."""

from collections.abc import Mapping

from blpmle.errors import InputError
from blpmle.inputs.reading import files
from blpmle.inputs.reading.table import Table
from blpmle.options.model import (
    AGENT_COLUMNS,
    ID_COLUMNS,
    PRODUCT_COLUMNS,
    Columns,
    Options,
)


def open_products(options: Options, columns: Columns) -> Table:
    table = _open(options, options.products, "products", PRODUCT_COLUMNS, columns, "")
    rename(table, PRODUCT_COLUMNS, columns)
    return table


def open_agents(options: Options, columns: Columns, products: Table) -> Table:
    assert options.agents is not None
    # Two files in one code page must be guessed alike, or their market ids would not match.
    markets = " ".join(map(str, dict.fromkeys(products.markets or [])))
    table = _open(options, options.agents, "agents", AGENT_COLUMNS, columns, markets)
    # One `columns` serves both tables, but agents often come from PyBLP under its names.
    theirs = parts(table, "market_ids", columns)
    ours = table.has("market_ids") and not all(map(table.has, theirs))
    rename(table, ("weights",) if ours else AGENT_COLUMNS, columns)
    return table


def _open(
    options: Options,
    source: files.Source,
    title: str,
    ours: tuple[str, ...],
    columns: Columns,
    hints: str,
) -> Table:
    given = [columns[name] for name in ours if name in columns]
    names = [part for x in given for part in ([x, *x.split(",")] if isinstance(x, str) else x)]
    texts = [options.demand, options.cost, options.random, options.income, options.market_size]
    hints += str([options.absorb, options.nests, options.series, options.periods])
    hints += str([options.subnests, options.conduct])
    hints += str([*names, *texts, options.instruments, options.demographics])
    sheets = options.sheet if isinstance(options.sheet, Mapping) else {"products": options.sheet}
    table = files.load(source, title, [*ours, *names], options.encoding, sheets.get(title), hints)
    if not len(table):
        raise InputError(f"The {title} have no rows.")
    table.decimal = options.decimal
    return table


def parts(table: Table, name: str, columns: Columns) -> list[str]:
    """The columns that make one of ours. The command line gives a list as year,country."""
    theirs = columns.get(name, name)
    if not isinstance(theirs, str):
        return theirs
    if name in ID_COLUMNS and "," in theirs and not table.has(theirs):
        return [part.strip() for part in theirs.split(",")]
    return [theirs]


def rename(table: Table, ours: tuple[str, ...], columns: Columns) -> None:
    for name, theirs in {n: parts(table, n, columns) for n in ours if n in columns}.items():
        if len(theirs) > 1:
            table.join(name, theirs)
        else:
            table.aliases = {**table.aliases, name: theirs[0]}
