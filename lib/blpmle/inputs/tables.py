"""Opening the products and the agents, under the user's names for our columns."""

from blpmle.errors import InputError
from blpmle.inputs.reading import files
from blpmle.inputs.reading.table import Table
from blpmle.options.model import AGENT_COLUMNS, ID_COLUMNS, PRODUCT_COLUMNS, Columns, ModelOptions


def open_products(options: ModelOptions) -> Table:
    """The table of products, in which our names find the columns that `columns` gives."""
    table = _open(options, options.products, "products", PRODUCT_COLUMNS)
    rename(table, PRODUCT_COLUMNS, options.columns)
    return table


def open_agents(options: ModelOptions, products: Table) -> Table:
    """The table of agents. The products' market ids help to guess its file's encoding."""
    # Two files in one code page must be guessed alike, or their market ids would not match.
    market_ids = " ".join(map(str, dict.fromkeys(products.markets or [])))
    table = _open(options, options.agents, "agents", AGENT_COLUMNS, market_ids)
    # One `columns` serves both tables, but agents often come from PyBLP, under its names.
    their_names = source_columns(table, "market_ids", options.columns)
    if table.has("market_ids") and not all(map(table.has, their_names)):
        rename(table, ("weights",), options.columns)
    else:
        rename(table, AGENT_COLUMNS, options.columns)
    return table


def source_columns(table: Table, name: str, columns: Columns) -> list[str]:
    """The user's columns that make one of ours.

    Args:
        table: the user's table.
        name: our name for the column, such as "market_ids".
        columns: the `columns` option. The command line gives a list in it as "year,country".
    """
    theirs = columns.get(name, name)
    if not isinstance(theirs, str):
        return theirs
    if name in ID_COLUMNS and "," in theirs and not table.has(theirs):
        return [each.strip() for each in theirs.split(",")]
    return [theirs]


def rename(table: Table, ours: tuple[str, ...], columns: Columns) -> None:
    """Make a table find the user's columns under our names.

    Args:
        table: the table, which is changed in place. An id made of several columns is added to it.
        ours: the names to look up in `columns`.
        columns: the `columns` option.
    """
    sources = {name: source_columns(table, name, columns) for name in ours if name in columns}
    for name, theirs in sources.items():
        if len(theirs) > 1:
            table.join(name, theirs)
        else:
            table.aliases = {**table.aliases, name: theirs[0]}


def sales_columns(table: Table) -> frozenset[int]:
    """The positions of whichever of the shares and the quantities a table has."""
    positions = [table.find("shares"), table.find("quantities")]
    return frozenset(position for position in positions if position is not None)


def _open(
    options: ModelOptions,
    source: files.Source,
    title: str,
    ours: tuple[str, ...],
    known_text: str = "",
) -> Table:
    expected = list(ours)
    for name in ours:
        theirs = options.columns.get(name, [])
        expected += [theirs, *theirs.split(",")] if isinstance(theirs, str) else theirs
    # Any option that is text may name the file's columns, and so tell its encoding.
    texts = list(options.to_json().values())
    texts += [options.instruments, options.market_size, options.series, options.periods]
    hints = f"{known_text} {texts}"
    table = files.load(source, title, expected, options.encoding, options.sheet.get(title), hints)
    if not len(table):
        raise InputError(f"The {title} have no rows.")
    table.decimal = options.decimal
    return table
