"""Formulas, evaluated by formulaic over the columns that they name and nothing else."""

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

from blpmle import limits
from blpmle.core.layout import PRICES, Array
from blpmle.errors import InputError, Notice
from blpmle.inputs.formulas import syntax
from blpmle.inputs.formulas.syntax import CONSTANT, FUNCTIONS, Use
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import Table

# The name of the constant's column.
INTERCEPT = "Intercept"
# The end of a message that says that a term "depends on the shares,".
SHARES_ARE_ENDOGENOUS = (
    "which the model explains. Regressors and instruments must be exogenous, so remove it. For "
    "nested logit, use `nests`. For costs that vary with output, put log(quantities) or "
    "log(shares) in `cost`, with `columns` if yours has another name."
)


@dataclass(frozen=True)
class Design:
    """A formula's design matrix, with its columns in the order in which the terms are written.

    Attributes:
        names: the name of each column.
        values: the matrix, with shape (rows, columns).
        sources: the positions of the table's columns that the formula reads.
        numeric_factors: for each column's name, the numeric factors of its term. For the columns
            of C(firm):x, that is x.
        dummies: the names of the columns whose terms have a categorical factor.
    """

    names: list[str]
    values: Array
    sources: frozenset[int] = frozenset()
    numeric_factors: dict[str, frozenset[str]] = field(default_factory=dict)
    dummies: frozenset[str] = frozenset()

    def by_name(self) -> dict[str, Array]:
        """Each column, under its name."""
        return dict(zip(self.names, self.values.T, strict=True))

    def without(self, *names: str) -> "Design":
        """The design without the named columns. Names that it does not have are ignored."""
        keep = [k for k, name in enumerate(self.names) if name not in names]
        if len(keep) == len(self.names):
            return self
        values = np.ascontiguousarray(self.values[:, keep])
        return replace(self, names=[self.names[k] for k in keep], values=values)


class Formula:
    """A formula that has been checked against a table. `design` then builds its columns.

    Args:
        text: the formula.
        table: the data that it reads.
        role: what messages call the formula, such as "demand".
        warnings: a list to which any warnings are added.
        price: the position of the table's price column. A term that is that column, or its log,
            is named `prices`, whatever the column is called.
        outcomes: the positions of the columns that the formula may not use because the model
            explains them, which are the shares and the quantities.
        no_price: if the formula may not use the price, a sentence that says why.
        constant: whether the formula gets a constant however it is written.

    Attributes:
        subject: the formula as messages name it.
        terms: its terms, in the order written.
        positions: the position in the table of each variable that it reads.
        price_terms: the term in the price, if there is one.
        price_variable: the formula's name for the price, if it has that term.
        has_log_price: whether that term is the log of the price.
        data: the variables that it reads, as numbers or as categories.
        numbers: the variables that it reads as numbers.
        levels: the number of categories of each factor that makes dummies.
        width: an upper bound on the number of its columns.
    """

    def __init__(
        self,
        text: str,
        table: Table,
        role: str,
        warnings: list[Notice],
        *,
        price: int | None = None,
        outcomes: Collection[int] = (),
        no_price: str | None = None,
        constant: bool = False,
    ) -> None:
        self.table = table
        self.subject = f"the {role} formula {text!r}"
        self.terms = syntax.parse(text, role, constant=constant)
        self.positions: dict[str, int] = {}
        self.price_terms: list[Term] = []
        self.price_variable: str | None = None
        self.has_log_price = False
        uses = self._locate_variables(price, outcomes, no_price)

        columns = {
            name: _read_variable(table, position, name, uses[name], warnings)
            for name, position in self.positions.items()
        }
        self.data = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
        self.numbers = {
            name: column for name, column in columns.items() if isinstance(column, np.ndarray)
        }
        self.levels = self._count_levels()
        warnings += syntax.check_operators(text, set(self.levels), self.subject)

        widths = {str(term): self._width_of(term) for term in self.terms}
        self.width = sum(widths.values())
        limits.check_formula(self.subject, widths, len(table))

    def design(self) -> Design:
        """Build the formula's columns, and refuse any that is not finite."""
        if not self.terms:
            return Design([], np.zeros((len(self.table), 0)))
        with evaluating(self.subject, self.data):
            # Which dummies are redundant is decided in formulaic's order, by degree.
            matrix = SimpleFormula(self.terms).get_model_matrix(
                self.data, context=dict(FUNCTIONS), na_action="ignore"
            )
            layout = matrix.model_spec
            values = matrix.to_numpy(dtype=np.float64)
        if len(values) != len(self.data):
            raise self._wrong_length()

        names = []
        order = []
        numeric_factors = {}
        dummies = set()
        for term in self.terms:
            factors = {factor.expr for factor in term.factors if not _is_literal(factor)}
            for k in layout.term_indices[term]:
                name = PRICES if term in self.price_terms else layout.column_names[k]
                self._require_finite(name, values[:, k])
                names.append(name)
                order.append(k)
                numeric_factors[name] = frozenset(factors - self.levels.keys())
                if factors & self.levels.keys():
                    dummies.add(name)
        return Design(
            names,
            np.ascontiguousarray(values[:, order]),
            frozenset(self.positions.values()),
            numeric_factors,
            frozenset(dummies),
        )

    def _locate_variables(
        self, price: int | None, outcomes: Collection[int], no_price: str | None
    ) -> dict[str, set[Use]]:
        """Fill in `positions` and `price_terms`, and return how each variable is used."""
        uses: dict[str, set[Use]] = {}
        for term in self.terms:
            for name, use in syntax.variables(term, self.table.has, self.subject):
                position = self.table.find(name)
                if position is None:
                    self.table.unknown(name, f"{self.subject} uses")
                if position in outcomes:
                    raise InputError(
                        f"The term {term} of {self.subject} depends on the shares, "
                        f"{SHARES_ARE_ENDOGENOUS}"
                    )
                if position == price:
                    _check_price_term(term, self.subject, no_price)
                    self.price_terms.append(term)
                    self.price_variable = name
                    self.has_log_price = syntax.is_log_of_column(term)
                if name == INTERCEPT and use == "plain" and CONSTANT in self.terms:
                    raise InputError(
                        f"The column {INTERCEPT!r} of {self.subject} has the name of the constant. "
                        "Leave it out if it holds ones, and otherwise rename it."
                    )
                self.positions[name] = position
                uses.setdefault(name, set()).add(use)
        if len(self.price_terms) > 1:
            raise InputError(
                f"The price appears twice in {self.subject}. Keep one term: it enters utility "
                "once, in levels or in logs."
            )
        return uses

    def _count_levels(self) -> dict[str, int]:
        levels = {}
        for factor in {factor for term in self.terms for factor in term.factors}:
            column = None if _is_literal(factor) else self._categories_of(factor)
            if column is None:
                continue
            # A row with no category would pass for the base level.
            if column.dtype.kind == "f":
                self._require_finite(factor.expr, column.to_numpy())
            else:
                self._require_finite(factor.expr, np.where(column.isna(), np.nan, 0))
            levels[factor.expr] = column.nunique()
        return levels

    def _categories_of(self, factor: Factor) -> pd.Series | None:
        """A factor's value in each row if it makes dummies, and None if it is numeric."""
        with evaluating(self.subject, self.data):
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                values = self.data[factor.expr]
            else:
                values = evaluate(factor.expr, self.data)
        # formulaic wraps what C(...) returns in an object that marks it as categorical.
        metadata = getattr(values, "__formulaic_metadata__", None)
        is_marked = getattr(metadata, "kind", None) is Factor.Kind.CATEGORICAL
        values = getattr(values, "__wrapped__", values)
        dtype = getattr(values, "dtype", None)
        is_text = getattr(dtype, "kind", "") in ("O", "U", "S")
        if not (is_marked or is_text):
            return None
        if np.shape(values) != (len(self.data),):
            raise self._wrong_length()
        return pd.Series(values)

    def _width_of(self, term: Term) -> int:
        return math.prod(self.levels.get(factor.expr, 1) for factor in term.factors)

    def _wrong_length(self) -> InputError:
        return InputError(f"Every term of {self.subject} must give one value for each row.")

    def _require_finite(self, name: str, values: Array) -> None:
        self.table.refuse(
            ~np.isfinite(values),
            f"the term {name} of {self.subject} is not a finite number",
            "The usual causes are the log of zero or of a negative number, and division by zero. "
            "Change the term, or correct or drop those rows.",
            values,
        )


def evaluate(code: str, data: pd.DataFrame) -> Any:
    """The value of one factor's Python code, which sees the data and formulaic's functions."""
    columns = LayeredMapping(dict(data.items()), name="data")
    return stateful_eval(code, LayeredMapping(columns, FUNCTIONS, TRANSFORMS), None, None, None)


@contextmanager
def evaluating(subject: str, data: pd.DataFrame) -> Iterator[None]:
    """Turn whatever a formula raises inside this context into an `InputError`.

    Args:
        subject: what the message calls the formula.
        data: the formula's variables. The message lists those that hold categories.
    """
    try:
        with np.errstate(all="ignore"), catch_warnings():
            # A value outside the known levels would pass for the base level.
            simplefilter("error", DataMismatchWarning)
            yield
    except Exception as error:  # a formula is code, and can raise anything
        categorical = ", ".join(str(name) for name in data if data[name].dtype == "category")
        hint = f" These columns hold categories, not numbers: {categorical}." if categorical else ""
        raise InputError(f"Could not evaluate {subject}: {syntax.reason(error)}{hint}") from None


def expression(code: str, table: Table, option: str) -> Array:
    """Evaluate plain arithmetic over a table's columns.

    Args:
        code: the arithmetic, such as "population / 4".
        table: the data that it reads.
        option: the argument that gave the code, for messages.

    Returns:
        Its value in each row, with shape (rows,).
    """
    # Adding zeros gives a value to each row even if the code is a constant.
    text = f"0 + I(({code}) + np.zeros({len(table)}))"
    try:
        design = Formula(text, table, option, []).design()
    except InputError as error:
        # The user wrote the code, and has never seen the formula around it.
        message = str(error).replace(f"{option} formula {text!r}", f"{option} {code!r}")
        message = re.sub(r"term I\(.*?np\.zeros\(\d+\)\)", "value", message)
        raise InputError(message, mentions=error.mentions) from None
    if len(design.names) != 1:
        raise InputError(f"{option} must give one number for each row, and {code!r} does not.")
    return design.values[:, 0]


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def _check_price_term(term: Term, subject: str, no_price: str | None) -> None:
    if no_price:
        raise InputError(
            f"The term {term} of {subject} depends on the price. {no_price} Remove it."
        )
    is_level = len(term.factors) == 1 and term.factors[0].eval_method is Factor.EvalMethod.LOOKUP
    if not is_level and not syntax.is_log_of_column(term):
        raise InputError(
            f"The term {term} of {subject} transforms the price. Markups and the likelihood are "
            "derived for utility that is linear in price or in its log, so write plain `prices` or "
            "log(prices). To let price sensitivity vary, use `random`, `income`, `demographics` or "
            "`lognormal_price`."
        )


def _read_variable(
    table: Table, position: int, name: str, uses: set[Use], warnings: list[Notice]
) -> Array | pd.Categorical:
    """A column as numbers or as categories, with a warning if it might be meant as the other.

    With only two values it makes no difference, so there is no warning.
    """
    if uses != {"categories"} and not table.is_categorical(position):
        value_labels = getattr(table.value_labels.get(position), "categories", [])
        all_labelled = all(isinstance(label, str) for label in value_labels)
        if "plain" in uses and len(value_labels) > 2 and all_labelled:
            text = (
                f"Every value of {name} has a label, but it enters as a number, as in Stata. "
                f"Write C({name}) for dummies, or I({name}) to confirm the number."
            )
            warnings.append(Notice("categories-as-numbers", text))
        advice = f"Correct those cells or, if the column holds categories, write C({name})."
        return table.numbers(position, if_text=advice)

    codes, levels = table.categories(position)
    warnings += ids.doubtful_id_warnings(f"values of {name}", levels)
    # pandas reads a Stata number with any value label as an ordered category.
    is_ordered = getattr(table.cells.dtypes.iloc[position], "ordered", False)
    if "plain" in uses and is_ordered and len(levels) > 2 and _mostly_numerals(levels):
        text = (
            f"Column {name} holds numbers as ordered categories, so it enters as dummies. "
            f"Write C({name}) to confirm that, or convert the column to numbers."
        )
        warnings.append(Notice("numbers-as-categories", text))
    return pd.Categorical.from_codes(codes, levels)


def _mostly_numerals(levels: list[ids.Label]) -> bool:
    numerals = [level for level in levels if ids.is_numeral(level)]
    return len(numerals) > len(levels) / 2
