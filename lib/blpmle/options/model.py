"""The options of `Model`, with the checks that need no data."""

# Ruff does not know that `option` returns a dataclass field.
# ruff: noqa: RUF009

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeAlias, Union

from blpmle.arguments import switch
from blpmle.errors import Argument, InputError, did_you_mean
from blpmle.options.declaration import Flag, OptionSet, number_or_text, option, switch_option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from blpmle.integration import Importance, Rule

# The columns that the library looks for, by the names that `columns` maps to the user's own.
ID_COLUMNS = ("market_ids", "firm_ids", "clustering_ids", "product_ids")
PRODUCT_COLUMNS = (*ID_COLUMNS, "shares", "prices", "quantities")
AGENT_COLUMNS = ("market_ids", "weights")

# The heading in `blpmle fit --help` of the flags that say how to read the data.
READING = "reading the files"

# A workbook's sheet, by name or position.
Sheet = str | int | None

# For each of our columns, the user's name for it, or the several names that make an id.
Columns = dict[str, str | list[str]]

# An ownership matrix for each market id, or PyBLP's stacked array. The name in quotes is NumPy's.
Ownership: TypeAlias = Union[Mapping[Any, "ArrayLike"], "ArrayLike"]


def read_columns(columns: Any) -> Columns:
    """Validate the `columns` option.

    Args:
        columns: a dictionary from our names to the user's, or None.

    Returns:
        The same as text, with a list only where several columns make one id.
    """
    our_names = list(dict.fromkeys(PRODUCT_COLUMNS + AGENT_COLUMNS))
    aliases: Columns = {}
    for name, given in _as_dictionary(columns, "columns").items():
        if name not in our_names:
            raise _not_our_column(name, given, our_names)
        listed = given if isinstance(given, list | tuple) else [given]
        their_names = [str(each) for each in listed]
        if len(their_names) == 1:
            aliases[name] = their_names[0]
        elif their_names and name in ID_COLUMNS:
            aliases[name] = their_names
        else:
            raise InputError(
                f"`columns` gives {len(their_names)} columns for {name}. It needs one: only an id "
                "can be made of several."
            )
    return aliases


def _not_our_column(name: str, given: Any, our_names: list[str]) -> InputError:
    problem = (
        f"`columns` maps our names to yours, and {name!r} is not one of ours: "
        f"{', '.join(our_names)}."
    )
    if given not in our_names:
        return InputError(problem + did_you_mean(name, our_names))
    swapped = Argument("columns", {given: name})
    return InputError(
        f"{problem} Did you mean {swapped.value!r}? If so, give {swapped}.", mentions=[swapped]
    )


def by_equation(formulas: Any, option: str) -> dict[str, str]:
    """Validate an option that has a formula for demand, for cost, or for each.

    Args:
        formulas: None, one formula, which is demand's, or a dictionary by equation.
        option: the option's name, for messages.

    Returns:
        The formulas that were given, under "demand" and "cost".
    """
    if isinstance(formulas, str):
        return {"demand": formulas}
    if isinstance(formulas, list | tuple):
        raise InputError(f"`{option}` must be text, with its terms joined by +, or a dictionary.")
    given = _as_dictionary(formulas, option)
    for key in given:
        if key not in ("demand", "cost"):
            raise InputError(
                f"As a dictionary, `{option}` takes the keys 'demand' and 'cost', not {key!r}."
            )
    return {equation: formula for equation, formula in given.items() if formula is not None}


def _as_dictionary(mapping: Any, option: str) -> dict[str, Any]:
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise InputError(f"`{option}` must be a dictionary, not {mapping!r}.")
    return {str(key): value for key, value in mapping.items()}


def _check_absorb(name: str, value: Any) -> dict[str, str]:
    formulas = by_equation(value, name)
    for formula in formulas.values():
        if not isinstance(formula, str) or not formula.strip():
            raise InputError(
                f"`{name}` must be text such as 'firm_ids + year:area', not {formula!r}."
            )
    return formulas


def _check_conduct(name: str, value: Any) -> bool | str:
    return value if isinstance(value, str) else switch(name, value)


def _check_decimal(name: str, value: Any) -> str | None:
    if value not in (None, ".", ","):
        raise InputError(f"`{name}` must be '.' or ',', not {value!r}.")
    return value


def _check_demographics(name: str, value: Any) -> dict[str, str]:
    return {term: str(formula) for term, formula in _as_dictionary(value, name).items()}


def _check_income(name: str, value: Any) -> str | None:
    if not isinstance(value, str | None):
        raise InputError(f"`{name}` must be the name of a column of the agents.")
    return value


def _check_markup_scale(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == "free":
        return value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value):
        raise InputError(f"`{name}` must be a finite number or 'free', not {value!r}.")
    return float(value)


def _check_sheet(name: str, value: Any) -> dict[str, Sheet]:
    if not isinstance(value, Mapping):
        return {"products": value}
    if not set(value) <= {"products", "agents"}:
        raise InputError(f"As a dictionary, `{name}` takes the keys 'products' and 'agents'.")
    return dict(value)


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelOptions(OptionSet):
    """The arguments of `Model`, as `read` validates them.

    `demographics`, `absorb`, `instruments`, `columns` and `sheet` are then always dictionaries.
    The tables and formulas are as they were given: `inputs` reads them. Which options work together
    is stated in `blpmle.combinations`.
    """

    products: Any = option(
        MISSING,
        "a table of pandas, Polars or Arrow, a record array, a mapping of columns, or a CSV, TSV, "
        "Stata, Excel or Parquet file. It has one row for each product in each market, and the "
        "columns market_ids, shares, prices and, for anything about costs, firm_ids.",
        saved=False,
    )
    demand: str = option(
        MISSING,
        'the formula for mean utility, as in "1 + x + prices". It includes prices or log(prices), '
        "unless `income` is given.",
        Flag("F"),
    )
    cost: str | None = option(
        None,
        'the formula for marginal cost, as in "1 + x + w". One term may be quantities or shares, '
        "or the log of either. Without this formula the model is of demand alone, which GMM fits.",
        Flag("F"),
    )
    random: str | None = option(
        None,
        "the formula for the characteristics with normal random coefficients. Like the other "
        'formulas, it includes a constant unless it starts with "0 +". The default is plain logit.',
        Flag("F"),
    )
    log_costs: bool = switch_option("`cost` is the formula for the log of marginal cost.")
    expenditure: bool = switch_option(
        "each buyer spends a fixed sum, and does not take one unit. It needs log(prices). The "
        "shares are then shares of the market's budget, and `market_size` is that budget."
    )
    agents: Any = option(
        None,
        "a table or file of consumers, with market_ids and any of weights, demographics and "
        "nodes0, nodes1, ..., which follow the terms of `random`.",
        Flag("FILE"),
        saved=False,
    )
    income: str | None = option(
        None,
        "a column of the agents. Price then enters utility as -alpha * price / income.",
        Flag("COLUMN"),
        check=_check_income,
    )
    demographics: dict[str, str] = option(
        None,
        "for each characteristic, a formula over the agents' columns that shifts its coefficient, "
        'as in {"prices": "log(income)", "1": "age + kids"}. A demographic that differs by product '
        "has a column for each place in the market: distance0, distance1, ....",
        Flag("TERM=F", pairs=True, help='shift a coefficient, as in "prices=age + kids".'),
        check=_check_demographics,
    )
    lognormal_price: bool = switch_option(
        "the sigma and pi on price act on the log of its coefficient."
    )
    correlated: bool = switch_option(
        "the random coefficients are correlated, and sigma[a, b] is the lower triangle of the "
        "Cholesky factor of their covariance."
    )
    micro: Any = option(
        None,
        "a table or file of survey means, with the columns mean, given, value and observations, "
        "and optionally survey, sampled, market_ids and market_weights.",
        Flag("FILE"),
        saved=False,
    )
    nests: str | Sequence[str] | None = option(
        None,
        "a column that groups the products, for nested logit with the parameter rho.",
        Flag("COLUMN"),
    )
    subnests: str | Sequence[str] | None = option(
        None, "a column that splits the nests, with the parameter rho[subnests].", Flag("COLUMN")
    )
    rho_by_nest: bool = switch_option("each nest has its own parameter rho[<nest>].")
    conduct: bool | str = option(
        False,
        "estimate the weight kappa that firms put on one another's profits. All firms do so or, if "
        "a column is named, those whose rows it marks.",
        Flag("COLUMN", value_is_optional=True),
        check=_check_conduct,
    )
    markup_scale: float | str = option(
        1,
        "price is marginal cost plus this multiple of the Bertrand markup, so 0 is pricing at "
        'cost. With "free" it is estimated, as the parameter markup_scale.',
        Flag("X|free", convert=number_or_text),
        check=_check_markup_scale,
    )
    absorb: dict[str, str] = option(
        None,
        'fixed effects, which take the place of the constant: "firm_ids + year:region" for both '
        'equations, or {"demand": ..., "cost": ...}.',
        Flag(
            "F",
            convert=lambda text: text or None,
            help='fixed effects in both equations, as in "a + b:c", or a,b.',
        ),
        Flag("F", "demand-absorb", key="demand", help="fixed effects in demand only."),
        Flag("F", "cost-absorb", key="cost", help="fixed effects in costs only."),
        check=_check_absorb,
    )
    series: str | Sequence[str] | None = option(
        None,
        "the column, or columns, that follow a product through time, for persistent shocks. The "
        "default is product_ids, or else clustering_ids.",
        Flag("COLUMN"),
        saved=False,
    )
    periods: str | Sequence[str] | None = option(
        None,
        "the column, or columns, that give the time within a series. The default is market_ids.",
        Flag("COLUMN"),
        saved=False,
    )
    ownership: Ownership | None = option(
        None, "a (J, J) matrix for each market id, or PyBLP's stacked array.", saved=False
    )
    instruments: dict[str, str] = option(
        None,
        'GMM\'s excluded instruments, as in {"demand": "z1 + z2", "cost": "z3"}. A single formula '
        "is for demand.",
        Flag("F", key="demand", method="gmm", help='excluded from demand, as in "z1 + z2".'),
        Flag("F", "cost-instruments", key="cost", method="gmm", help="excluded from costs."),
        check=lambda name, value: by_equation(value, name),
        saved=False,
    )
    integration: Rule | Importance | int | None = option(
        None,
        "a Rule, a number of Gauss-Hermite points for each dimension, or "
        "integration.importance(), for which the agents are a population to draw from.",
        Flag("N", convert=int, help="the number of Gauss-Hermite points in each dimension."),
        saved=False,
    )
    columns: Columns = option(
        None,
        'your names for our columns, as in {"prices": "fare"}. Several may make one id, as in '
        '{"market_ids": ["year", "country"]}.',
        Flag(
            "OURS=YOURS",
            "column",
            pairs=True,
            section=READING,
            help="your name for a column, as in prices=fare or market_ids=year,country.",
        ),
        check=lambda name, value: read_columns(value),
    )
    market_size: str | float | None = option(
        None,
        'a number, a column or an expression such as "pop / 4", which turns a column of quantities '
        "into shares.",
        Flag("X", convert=number_or_text, section=READING),
        saved=False,
    )
    encoding: str | None = option(
        None,
        "the encoding of a text file, such as cp1252 or shift_jis, where that is ambiguous.",
        Flag("NAME", section=READING),
        saved=False,
    )
    decimal: str | None = option(
        None,
        "the decimal mark of a text file, a point or a comma, where that is ambiguous.",
        Flag("MARK", choices=[".", ","], section=READING),
        check=_check_decimal,
        saved=False,
    )
    sheet: dict[str, Sheet] = option(
        None,
        'the products\' sheet in a workbook, or one for each table, as in {"agents": "people"}.',
        Flag("NAME", key="products", section=READING, help="the products' sheet in a workbook."),
        Flag("NAME", "agents-sheet", key="agents", section=READING, help="the agents' sheet."),
        check=_check_sheet,
        saved=False,
    )

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        """Validate the arguments of `Model`, as `OptionSet.read` describes."""
        options = super().read(arguments)
        is_for_both = isinstance(arguments.get("absorb"), str) and options.cost is not None
        if is_for_both:
            return replace(options, absorb=dict.fromkeys(["demand", "cost"], arguments["absorb"]))
        return options

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], **others: Any) -> Self:
        """Rebuild the options that `to_json` described. They hold no data."""
        return super().from_json(saved, products=None, instruments={}, sheet={}, **others)

    def without_data(self) -> Self:
        """The options that state the model, which are those that a saved fit keeps."""
        return self.from_json(self.to_json())
