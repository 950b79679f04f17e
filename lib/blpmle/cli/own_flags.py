"""The flags that belong to a command, and are not options of a model or of a fit.

Each table gives, for each flag, the keyword arguments of argparse's `add_argument`.
"""

from typing import Any

from blpmle.cli.flags import METHODS

FlagTable = dict[str, dict[str, Any]]

# The --method that calls `Model.fit_all`.
ALL = "all"


def _whole_or_text(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


def _value(metavar: str, help: str, **others: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, **others}


_JSON = _switch("print one JSON object in place of the summary.")

# The flags of `blpmle fit`, by their heading in the help.
FIT: dict[str, FlagTable] = {
    "model": {
        "--importance": _value(
            "N|auto",
            "draw N consumers in each market from the agents and the tastes, by importance "
            "sampling. With auto, draw as many as are needed.",
            type=_whole_or_text,
        ),
        "--importance-seed": _value("N", "the seed of those draws. Default: 0.", type=int),
        "--differentiation": _value("F", "add differentiation instruments in these terms."),
        "--differentiation-version": {
            "choices": ["local", "quadratic"],
            "help": "the kind of those instruments. Default: local.",
        },
    },
    "estimation": {
        "--method": {
            "choices": [*METHODS, ALL],
            "default": "mle",
            "help": "maximum likelihood, GMM, or five fits side by side with advice on which to "
            "report. Default: mle.",
        },
        "--robust-interval": _value(
            "NAME",
            "also give an interval that holds under weak instruments, for alpha or this parameter.",
            nargs="?",
            const="alpha",
        ),
        "--bootstrap": _value("N", "also give standard errors from N refits.", type=int),
        "--bootstrap-by": {
            "choices": ["market", "series"],
            "help": "what the bootstrap draws. Default: market.",
        },
    },
    "output": {
        "--json": _JSON,
        "--save": _value("FILE", "save the fit, for `blpmle merger` or blpmle.load."),
        "--latex": _value("FILE", "write the estimates as a LaTeX table."),
        "--csv": _value("FILE", "write each product's cost, markup, elasticity and shocks."),
        "--effects": _value("FILE", "write the absorbed effects as CSV."),
        "--mean-tastes": _value("F", "recover the tastes for these terms from demand's effects."),
        "--diagnose": _switch("check the assumptions, which includes a refit on more nodes."),
        "--figure": _value("FILE", "draw those checks in a .png, .pdf or .svg file."),
    },
}

# The flags among those that are for only one --method.
METHOD_OF_FLAG = {
    "--differentiation": "gmm",
    "--differentiation-version": "gmm",
    "--robust-interval": "gmm",
}

# The flags for GMM that --method all takes too, and the flags for a single fit that it refuses.
GMM_FLAGS_FOR_ALL = {
    "--instruments",
    "--cost-instruments",
    "--no-cluster",
    "--differentiation",
    "--differentiation-version",
}
SINGLE_FIT_FLAGS = ("--bootstrap", "--effects", "--mean-tastes", "--diagnose")

_BY = _value("COLUMN", "add the mean price change by this column of the products, or by a,b.")
_LATEX = _value("FILE", "write the table of --by in LaTeX.")

MERGER: FlagTable = {
    "--market": _value("ID", "merge only in this market. It may be repeated.", action="append"),
    "--savings": _value("X", "0.05 cuts the merging firms' costs by 5%%.", type=float, default=0),
    "--screens": _switch("add the HHI, pricing pressure and the savings that would offset it."),
    "--by": _BY,
    "--latex": _LATEX,
    "--json": _JSON,
    "--csv": _value("FILE", "write each product's new price and share."),
}

COUNTERFACTUAL: FlagTable = {
    "--changes": _value(
        "FILE",
        "a row for each product, in order, with any of the columns firm_ids, costs, remove, tax, "
        "prices and fixed_prices, or new values of the formulas' variables.",
    ),
    "--add": _value("FILE", "entrants, with the model's columns."),
    "--tax": _value("X", "0.1 taxes every product at 10%%.", type=float),
    "--fixed-prices": _switch("hold every price where it is."),
    "--by": _BY,
    "--latex": _LATEX,
    "--json": _JSON,
    "--csv": _value("FILE", "write each product's new price, share and profit."),
    "--figure": _value("FILE", "draw the effects in a .png, .pdf or .svg file."),
}

ELASTICITIES: FlagTable = {
    "--by": _value("COLUMN", "group the products by this column, or by a,b, and give intervals."),
    "--market": _value("ID", "the market. With --by it may be repeated.", action="append"),
    "--of": _value("COLUMN", "a characteristic, in place of the price. It is not for --by."),
    "--json": _JSON,
    "--csv": _value("FILE", "write the table as CSV."),
    "--latex": _value("FILE", "write the table in LaTeX."),
}

COMPARE: FlagTable = {
    "--cluster": _value("COLUMN", "cluster the variance by one of the ids, or by series."),
    "--json": _JSON,
}

SPELLINGS = frozenset().union(*FIT.values(), MERGER, COUNTERFACTUAL, ELASTICITIES, COMPARE)
