"""Formulas, evaluated by formulaic over the columns they name and nothing else."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from blpmle.core.layout import PRICES, Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import syntax
from blpmle.inputs.formulas.syntax import CONSTANT, FUNCTIONS
from blpmle.inputs.reading import ids, limits
from blpmle.inputs.reading.table import Table

INTERCEPT = "Intercept"
ENDOGENOUS = (
    "which the model explains. Regressors and instruments must be exogenous, so remove it. For "
    "nested logit, use `nests`. For costs that vary with output, put log(quantities) or "
    "log(shares) in `cost`, with `columns` if yours has another name."
)


@dataclass(frozen=True)
class Design:
    """A formula's columns, in the order its terms are written."""

    names: list[str]
    values: Array  # (rows, columns)
    sources: frozenset[int] = frozenset()  # the table's columns that it reads
    # By name: the numeric factors that a column multiplies, and whether dummies are among the rest.
    slopes: dict[str, frozenset[str]] = field(default_factory=dict)
    dummies: frozenset[str] = frozenset()

    def by_name(self) -> dict[str, Array]:
        return dict(zip(self.names, self.values.T, strict=True))

    def without(self, *names: str) -> "Design":
        keep = [k for k, name in enumerate(self.names) if name not in names]
        if len(keep) == len(self.names):
            return self
        values = np.ascontiguousarray(self.values[:, keep])
        return replace(self, names=[self.names[k] for k in keep], values=values)


class Formula:
    """A formula checked against a table, and measured, before any of its columns is built.

    Its plain price term is named `prices`, whatever the column's name.

    role: what messages call the formula. price, outcomes: the positions of the columns that the
    model explains, which are the price, and the shares or quantities. no_price: why the price
    cannot be used, if it cannot. constant: whether it gets one however it is written.
    """

    def __init__(
        self,
        text: str,
        table: Table,
        role: str,
        warnings: list[str],
        *,
        price: int | None = None,
        outcomes: Collection[int] = (),
        no_price: str | None = None,
        constant: bool = False,
    ) -> None:
        self.table, self.subject = table, f"the {role} formula {text!r}"
        self.terms = syntax.parse(text, role, constant=constant)
        self.positions: dict[str, int] = {}
        self.price_terms: list[Term] = []
        uses: dict[str, set[str]] = {}
        for term in self.terms:
            for name, use in syntax.variables(term, table.has, self.subject):
                position = table.find(name)
                if position is None:
                    table.unknown(name, f"{self.subject} uses")
                if position in outcomes:
                    raise InputError(
                        f"The term {term} of {self.subject} depends on the shares, {ENDOGENOUS}"
                    )
                if position == price:
                    _check_price_term(term, self.subject, no_price)
                    self.price_terms.append(term)
                if (name, use) == (INTERCEPT, "plain") and CONSTANT in self.terms:
                    raise InputError(
                        f"The column {INTERCEPT!r} of {self.subject} has the name of the constant. "
                        "Leave it out if it holds ones, and otherwise rename it."
                    )
                self.positions[name] = position
                uses.setdefault(name, set()).add(use)
        if len(self.price_terms) > 1:
            raise InputError(f"The price appears twice in {self.subject}. Keep one of its names.")

        read = {n: _column(table, at, n, uses[n], warnings) for n, at in self.positions.items()}
        self.numbers = {name: x for name, x in read.items() if isinstance(x, np.ndarray)}
        self.data = pd.DataFrame(read, index=pd.RangeIndex(len(table)))
        self.levels = self._count_levels()
        warnings += syntax.check_operators(text, set(self.levels), self.subject)
        widths = {t: math.prod(self.levels.get(f.expr, 1) for f in t.factors) for t in self.terms}
        self.width = sum(widths.values())
        limits.check_formula(self.subject, {str(t): n for t, n in widths.items()}, len(table))

    def design(self) -> Design:
        if not self.terms:
            return Design([], np.zeros((len(self.table), 0)))
        with evaluating(self.subject, self.data):
            # Which dummies are redundant is decided in formulaic's order, by degree.
            matrix = SimpleFormula(self.terms).get_model_matrix(
                self.data, context=dict(FUNCTIONS), na_action="ignore"
            )
            spec, values = matrix.model_spec, matrix.to_numpy(dtype=np.float64)
        if len(values) != len(self.data):
            raise InputError(f"Every term of {self.subject} must give one value for each row.")
        columns = [(term, k) for term in self.terms for k in spec.term_indices[term]]
        names = [PRICES if t in self.price_terms else spec.column_names[k] for t, k in columns]
        values = np.ascontiguousarray(values[:, [k for _, k in columns]])
        slopes, dummies = {}, set()
        for name, column, (term, _) in zip(names, values.T, columns, strict=True):
            self._require_finite(name, column)
            factors = {f.expr for f in term.factors if f.eval_method != Factor.EvalMethod.LITERAL}
            slopes[name] = frozenset(factors - self.levels.keys())
            if factors & self.levels.keys():
                dummies.add(name)
        sources = frozenset(self.positions.values())
        return Design(names, values, sources, slopes, frozenset(dummies))

    def _count_levels(self) -> dict[str, int]:
        """The number of categories of each factor that makes dummies."""
        levels = {}
        for factor in {factor for term in self.terms for factor in term.factors}:
            if factor.eval_method is Factor.EvalMethod.LITERAL:
                continue
            with evaluating(self.subject, self.data):
                plain = factor.eval_method is Factor.EvalMethod.LOOKUP
                values = self.data[factor.expr] if plain else evaluate(factor.expr, self.data)
            marked = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
            values = getattr(values, "__wrapped__", values)
            text = getattr(getattr(values, "dtype", None), "kind", "") in ("O", "U", "S")
            if marked is Factor.Kind.CATEGORICAL or text:
                if np.shape(values) != (len(self.data),):
                    raise InputError(
                        f"Every term of {self.subject} must give one value for each row."
                    )
                # A row with no category would pass for the base level.
                column = pd.Series(values)
                numeric = column.dtype.kind == "f"
                known = column.to_numpy() if numeric else np.where(column.isna(), np.nan, 0)
                self._require_finite(factor.expr, known)
                levels[factor.expr] = column.nunique()
        return levels

    def _require_finite(self, name: str, values: Array) -> None:
        self.table.refuse(
            ~np.isfinite(values),
            f"the term {name} of {self.subject} is not a finite number",
            "The usual causes are the log of zero or of a negative number, and division by zero. "
            "Change the term, or correct or drop those rows.",
            values,
        )


def evaluate(code: str, data: pd.DataFrame) -> Any:
    columns = LayeredMapping(dict(data.items()), name="data")
    return stateful_eval(code, LayeredMapping(columns, FUNCTIONS, TRANSFORMS), None, None, None)


@contextmanager
def evaluating(subject: str, data: pd.DataFrame) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), catch_warnings():
            # A value outside the known levels would pass for the base level.
            simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:  # a formula is code, and can raise anything
        text = ", ".join(str(n) for n in data if data[n].dtype == "category")
        hint = f" These columns hold categories, not numbers: {text}." if text else ""
        raise InputError(f"Could not evaluate {subject}: {syntax.reason(error)}{hint}") from None


def expression(code: str, table: Table, option: str) -> Array:
    """The value of plain arithmetic over a table's columns, for each row."""
    # The added zeros give a constant its rows.
    text = f"0 + I(({code}) + np.zeros({len(table)}))"
    try:
        design = Formula(text, table, option, []).design()
    except InputError as error:
        message = str(error).replace(f"{option} formula {text!r}", f"{option} {code!r}")
        raise InputError(re.sub(r"term I\(.*?np\.zeros\(\d+\)\)", "value", message)) from None
    if len(design.names) != 1:
        raise InputError(f"{option} must give one number for each row, and {code!r} does not.")
    return design.values[:, 0]


def _check_price_term(term: Term, subject: str, no_price: str | None) -> None:
    if no_price:
        raise InputError(
            f"The term {term} of {subject} depends on the price. {no_price} Remove it."
        )
    if len(term.factors) > 1 or term.factors[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise InputError(
            f"The term {term} of {subject} transforms the price. Markups and the likelihood are "
            "derived for utility that is linear in price, so write plain `prices`. To let price "
            "sensitivity vary, use `random`, `income`, `demographics` or `lognormal_price`."
        )


def _column(table: Table, position: int, name: str, uses: set[str], warnings: list[str]) -> Any:
    """A column as numbers or as categories, with a warning where it might be meant as the other."""
    if uses != {"categories"} and not table.is_categorical(position):
        names = getattr(table.value_labels.get(position), "categories", [])
        if "plain" in uses and len(names) > 2 and all(isinstance(x, str) for x in names):
            warnings.append(
                f"Every value of {name} has a label, but it enters as a number, as in Stata. "
                f"Write C({name}) for dummies, or I({name}) to confirm the number."
            )
        advice = f"Correct those cells or, if the column holds categories, write C({name})."
        return table.numbers(position, if_text=advice)
    codes, levels = table.categories(position)
    warnings += ids.oddities(f"values of {name}", levels)
    # pandas reads a Stata number with any value label as an ordered category.
    ordered = getattr(table.cells.dtypes.iloc[position], "ordered", False)
    if "plain" in uses and ordered and 2 * sum(map(ids.is_numeral, levels)) > len(levels) > 2:
        warnings.append(
            f"Column {name} holds numbers as ordered categories, so it enters as dummies. "
            f"Write C({name}) to confirm that, or convert the column to numbers."
        )
    return pd.Categorical.from_codes(codes, levels)
