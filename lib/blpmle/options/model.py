"""The arguments of `Model`, with the checks that need no data."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from blpmle.arguments import switch
from blpmle.errors import InputError, did_you_mean
from blpmle.inputs.formulas import syntax

ID_COLUMNS = ("market_ids", "firm_ids", "clustering_ids", "product_ids")
PRODUCT_COLUMNS = (*ID_COLUMNS, "shares", "prices", "quantities")
AGENT_COLUMNS = ("market_ids", "weights")

Sheet = str | int | None
Columns = dict[str, str | list[str]]
Ownership: TypeAlias = Mapping[Any, ArrayLike] | ArrayLike


class Options(SimpleNamespace):
    """Each argument of `Model`, which declares and documents them."""


def check(options: Options) -> None:
    if options.cost is None:
        by_side = {"instruments": options.instruments, "absorb": options.absorb}
        sided = [name for name, given in by_side.items() if "cost" in by_equation(given, name)]
        for option in ["log_costs"] if options.log_costs else sided:
            raise InputError(f"`{option}` refers to a cost equation, so `cost` is needed.")
    if not isinstance(options.conduct, str):
        options.conduct = switch("conduct", options.conduct)
    if options.conduct is not False and options.cost is None:
        raise InputError("`conduct` is about how firms set prices, so `cost` is needed.")
    if options.nests is None and (options.subnests is not None or options.rho_by_nest):
        option = "rho_by_nest" if options.rho_by_nest else "subnests"
        raise InputError(f"`{option}` refers to nests, so `nests` is needed.")
    if options.micro is not None and options.income is None and not options.demographics:
        raise InputError(
            "`micro` ties the agents to their choices, so it needs `agents`, with `income` or "
            "`demographics`."
        )
    for text in by_equation(options.absorb, "absorb").values():
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"`absorb` must be text such as 'firm_ids + year:area', not {text!r}.")
    for option in ("correlated", "log_costs", "lognormal_price", "rho_by_nest"):
        switch(option, getattr(options, option))
    if not isinstance(options.income, str | None):
        raise InputError("`income` must be the name of a column of the agents.")
    if options.agents is None and (options.income is not None or options.demographics):
        option = "demographics" if options.income is None else "income"
        raise InputError(f"`{option}` refers to columns of the agents, so `agents` is needed.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {options.decimal!r}.")
    if isinstance(options.sheet, Mapping) and not set(options.sheet) <= {"products", "agents"}:
        raise InputError("As a dictionary, `sheet` takes the keys 'products' and 'agents'.")


def read_absorb(options: Options) -> dict[str, str]:
    """A lone formula is for each equation that the model has."""
    given = by_equation(options.absorb, "absorb")
    if isinstance(options.absorb, str) and options.cost is not None:
        given["cost"] = options.absorb
    return given


def read_columns(columns: Any) -> Columns:
    """The user's name for each of our columns, or several for an id."""
    ours, aliases = list(dict.fromkeys(PRODUCT_COLUMNS + AGENT_COLUMNS)), {}
    for name, theirs in _mapping(columns, "columns").items():
        parts = [str(x) for x in (theirs if isinstance(theirs, list | tuple) else [theirs])]
        if name not in ours:
            swapped = f" Did you mean {{{theirs!r}: {name!r}}}?" if theirs in ours else ""
            raise InputError(
                f"`columns` maps our names to yours, and {name!r} is not one of ours: "
                f"{', '.join(ours)}.{swapped or did_you_mean(name, ours)}"
            )
        if not parts or (len(parts) > 1 and name not in ID_COLUMNS):
            raise InputError(
                f"`columns` gives {len(parts)} columns for {name}. It needs one: only an id can be "
                "made of several."
            )
        aliases[name] = parts if len(parts) > 1 else parts[0]
    return aliases


def read_demographics(demographics: Any) -> dict[str, str]:
    formulas = {term: str(text) for term, text in _mapping(demographics, "demographics").items()}
    for formula in formulas.values():
        if syntax.writes_intercept(formula, "demographics"):
            raise InputError(
                f"The demographics formula {formula!r} has a constant, which is the mean "
                "coefficient and belongs in `demand`. Remove the 1."
            )
    return formulas


def by_equation(formulas: Any, option: str) -> dict[str, str]:
    """A formula for "demand", for "cost", or for each. A lone formula is demand's."""
    if isinstance(formulas, list | tuple):
        raise InputError(f"`{option}` must be text, with its terms joined by +, or a dictionary.")
    given = {"demand": formulas} if isinstance(formulas, str) else _mapping(formulas, option)
    if others := [key for key in given if key not in ("demand", "cost")]:
        raise InputError(
            f"As a dictionary, `{option}` takes the keys 'demand' and 'cost', not {others[0]!r}."
        )
    return {side: formula for side, formula in given.items() if formula is not None}


def _mapping(mapping: Any, option: str) -> dict[str, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"`{option}` must be a dictionary, not {mapping!r}.")
    return {str(key): value for key, value in (mapping or {}).items()}
