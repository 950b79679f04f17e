"""A user's table. Columns are converted when asked for, so unused ones can hold anything."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from blpmle.core.layout import Array, Codes
from blpmle.errors import InputError, closest, did_you_mean, listing
from blpmle.inputs.reading import ids, numerals
from blpmle.inputs.reading.dtypes import plain_index
from blpmle.inputs.reading.ids import Label


def fold(name: str) -> str:
    """A header without its case and spacing: ` Market IDs ` and `market_ids` fold alike."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


@dataclass
class Table:
    """Raw cells, with what is needed to read them and to say where a bad one is."""

    title: str  # "products" or "agents"
    cells: pd.DataFrame  # its index holds the row labels or line numbers that messages cite
    headers: list[str]
    row_word: str = "row"
    untyped: bool = False  # whether every cell is text because the file has no types
    decimal: str | None = None  # the mark that the user stated
    point_by_default: bool = True  # whether 1.234 is a fraction when nothing else tells
    guessed_encoding: str | None = None
    # By position: the names that Stata shows for a column's numbers, in the numbers' order.
    value_labels: dict[int, pd.Categorical] = field(default_factory=dict)
    guessed_names: list[str] = field(default_factory=list)  # those read so far that rest on a guess
    aliases: Mapping[str, str] = field(default_factory=dict)  # our names → the user's
    markets: Sequence[Label] | None = None  # of each row, once known
    usual_decimal: str | None = None  # that of the fitted table, for numbers that do not tell
    decimals_read: set[str] = field(default_factory=set)  # the marks of the columns read so far

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: Codes) -> "Table":
        markets = None if self.markets is None else [self.markets[row] for row in rows]
        named = {position: labels[rows] for position, labels in self.value_labels.items()}
        return replace(self, cells=self.cells.iloc[rows], markets=markets, value_labels=named)

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def join(self, name: str, parts: Sequence[str]) -> None:
        """Adds a column for our `name`, whose ids are made of those of several columns."""
        columns = []
        for part in parts:
            if (position := self._find_header(part)) is None:
                self.unknown(part, f"`columns` gives for {name}")
            columns.append(self.categories(position))
        distinct, codes = np.unique([c for c, _ in columns], axis=1, return_inverse=True)
        levels = [
            ids.label(tuple(levels[k] for (_, levels), k in zip(columns, key, strict=True)))
            for key in distinct.T
        ]
        self.cells[len(self.headers)] = pd.Categorical.from_codes(codes.ravel(), levels, True)
        self.headers = [*self.headers, f"({', '.join(parts)})"]
        self.aliases = {**self.aliases, name: self.headers[-1]}

    def find(self, name: str) -> int | None:
        """The position of a column, named by us or by the user. Exact spelling wins."""
        return self._find_header(self.aliases.get(name, name))

    def require(self, name: str, purpose: str) -> int:
        """The position of a column that the model cannot do without."""
        if (position := self.find(name)) is not None:
            return position
        if name in self.aliases:
            self.unknown(self.aliases[name], f"`columns` gives for {name}")
        # Spelling alone would offer a Maker column for the markets.
        stem = name.removesuffix("_ids")[:4]
        guess = closest(name, (header for header in self.headers if stem in fold(header)))
        raise InputError(
            f"The {self.title} have no column {name!r}, {purpose}. Add it, or say which column it "
            f"is, as in columns={{{name!r}: {guess or 'your column'!r}}}. {self._inventory()}"
        )

    def unknown(self, name: str, used_by: str) -> NoReturn:
        raise InputError(
            f"The {self.title} have no column {name!r}, which {used_by}."
            f"{did_you_mean(name, [*self.headers, *self.aliases])} {self._inventory()}"
        )

    def numbered(self, stem: str) -> list[tuple[int, int]]:
        """The number and position of the columns stem0, stem1, …, in numerical order."""
        pattern = re.compile(re.escape(fold(stem)) + "([0-9]*)")
        matches = [pattern.fullmatch(fold(header)) for header in self.headers]
        return sorted((int(m[1] or 0), position) for position, m in enumerate(matches) if m)

    def refuse(self, bad: NDArray[np.bool_], problem: str, advice: str, values: Any = None) -> None:
        """If any row is bad, raise an error that names the first few and their markets."""
        rows = np.flatnonzero(bad)
        if rows.size:
            places = (self._place(row, values) for row in rows[:5])
            where = listing(places, total=rows.size)
            raise InputError(f"In the {self.title}, {problem}: {where}. {advice}")

    def labels(self, position: int, plain: bool = False) -> list[Label]:
        """A column of ids or categories, as typed. With `plain`, Stata's numbers for its labels."""
        column = self.cells.iloc[:, position] if plain else self._shown(position)
        absent = column.isna().to_numpy()
        if column.dtype.kind in "iu" and not absent.any():
            return column.tolist()
        values = column.to_numpy() if column.dtype.kind == "f" else column.tolist()
        labels = ["" if gap else ids.label(v) for v, gap in zip(values, absent, strict=True)]
        name = self._name(position)
        self.refuse(
            np.array([item in ids.GAPS for item in labels]),
            f"{name} is missing",
            "Fill it in on every row, or drop those rows.",
        )
        if self.guessed_encoding:
            self.guessed_names += [str(x) for x in dict.fromkeys(labels) if not str(x).isascii()]
        return ids.unify(labels, self.untyped)

    def categories(self, position: int, only_if_ordered: bool = False) -> tuple[Codes, list[Label]]:
        """Codes and the label of each: in the order of a categorical column, and else sorted."""
        labels, column = self.labels(position), self._shown(position)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return ids.encode(labels)
        if only_if_ordered and not self.is_ordered(position):
            return ids.encode(labels)
        first = np.unique(column.cat.codes, return_index=True)[1]
        return ids.encode(labels, list(dict.fromkeys(labels[row] for row in first)))

    def is_ordered(self, position: int) -> bool:
        return bool(getattr(self._shown(position).dtype, "ordered", False))

    def decimal_mark(self) -> str | None:
        """The one that the user stated, or that all the numbers read so far have had."""
        return self.decimal or (min(self.decimals_read) if len(self.decimals_read) == 1 else None)

    def encoding_note(self) -> list[str]:
        """A warning, if a name that the model uses was read in a guessed encoding."""
        if not self.guessed_names:
            return []
        names = listing(map(repr, dict.fromkeys(self.guessed_names)))
        return [
            f"The {self.title} file is not valid UTF-8, so its encoding was guessed to be "
            f"{self.guessed_encoding}, which gives {names}. A wrong guess only misspells names. To "
            "correct or confirm it, give `encoding`, as in encoding='cp1252' for Western Windows."
        ]

    def numbers(
        self,
        position: int,
        if_missing: str | None = "Fill it in, or drop those rows: none is dropped for you.",
        if_text: str = "Correct those cells.",
    ) -> Array:
        """A column of finite numbers. With `if_missing` None, gaps are allowed and are NaN."""
        column, name = self.cells.iloc[:, position], self._name(position)
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        else:
            values = self._parse(position, if_text)
        if if_missing is not None:
            self.refuse(np.isnan(values), f"{name} is missing", if_missing)
        self.refuse(np.isinf(values), f"{name} is infinite", "Correct or drop those rows.", values)
        return values

    def is_categorical(self, position: int) -> bool:
        """Whether a column holds names. Numbers with a few stray words among them are not."""
        column = self.cells.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if column.dtype.kind in "biufcmM":
            return False
        cells = [cell for cell in self._tidy(position) if cell is not None]
        numeric = sum(not isinstance(c, str) or numerals.resembles_number(c) for c in cells)
        return 2 * numeric < len(cells)

    def _find_header(self, name: str) -> int | None:
        found = [i for i, header in enumerate(self.headers) if header.strip() == name.strip()]
        found = found or [i for i, header in enumerate(self.headers) if fold(header) == fold(name)]
        if len(found) > 1:
            copies = listing(f"{self.headers[i]!r} (column {i + 1})" for i in found)
            raise InputError(
                f"The {self.title} have more than one column named {name!r}: {copies}. "
                "Rename or drop all but one."
            )
        if found and self.guessed_encoding and not name.isascii():
            self.guessed_names.append(name)
        return found[0] if found else None

    def _shown(self, position: int) -> pd.Series:
        named = self.value_labels.get(position)
        return self.cells.iloc[:, position] if named is None else pd.Series(named)

    def _name(self, position: int) -> str:
        return f"column {self.headers[position].strip()!r}"

    def _inventory(self) -> str:
        names = listing((repr(header) for header in self.headers), limit=20)
        if self.guessed_encoding and not "".join(self.headers).isascii():
            names += f", if the file is in {self.guessed_encoding}; if not, give `encoding`"
        return f"The columns are {names}."

    def _place(self, row: int, values: Any) -> str:
        notes = [] if self.markets is None else [f"market {self.markets[row]!r}"]
        if values is not None:
            value = values[row]
            notes.append(f"value {value:.6g}" if isinstance(value, float) else f"value {value!r}")
        place = f"{self.row_word} {self.cells.index[row]}"
        return f"{place} ({', '.join(notes)})" if notes else place

    def _tidy(self, position: int) -> list[float | str | None]:
        """Each cell as a float, as trimmed text, or as None if it marks a missing number."""
        column = self.cells.iloc[:, position]

        def tidy(cell: Any) -> float | str | None:
            if not isinstance(cell, str) and isinstance(cell, Real | Decimal | np.bool_):
                return float(cell)
            text = str(cell).strip()
            return None if text.casefold() in numerals.MISSING else text

        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return [None if absent else tidy(cell) for cell, absent in pairs]

    def _parse(self, position: int, if_text: str) -> Array:
        cells, name = self._tidy(position), self._name(position)
        readings = {cell: numerals.read(cell) for cell in set(cells) if isinstance(cell, str)}

        def refuse(texts: set[str], problem: str, advice: str) -> None:
            if texts:
                self.refuse(np.array([cell in texts for cell in cells]), problem, advice, cells)

        words = {text for text, reading in readings.items() if not reading.is_number}
        refuse(words, f"{name} must hold numbers, but has text", if_text)

        units = Counter(readings[c].unit if isinstance(c, str) else "" for c in cells)
        if len(units.keys() - {""}) > 1:
            usual = units.most_common(1)[0][0]
            others = {text for text, reading in readings.items() if reading.unit != usual}
            refuse(others, f"{name} mixes units", "Convert the column to one unit.")

        votes = Counter(mark for reading in readings.values() if (mark := reading.proves))
        mark = self.decimal or (votes.most_common(1)[0][0] if votes else None)
        if mark is not None:
            refuse(
                {text for text, reading in readings.items() if reading.under(mark) is None},
                f"{name} is read with the decimal mark {mark!r}, which does not fit",
                "Write every number with the same mark, and check `decimal` if you gave it.",
            )
        # 1.234 is safe among cells such as 1.5. Reading it as 1234 takes the whole table's word.
        unsure = {
            text
            for text, reading in readings.items()
            if reading.ambiguous and self.decimal is None and not (mark and mark in text)
        }
        if unsure:
            marks = self._marks or set(self.usual_decimal or "")
            # Commas between a file's cells suggest a decimal point, whatever was fitted.
            in_doubt = not self._marks and marks == {","} and self.untyped and self.point_by_default
            if len(marks) == 1 and mark in (None, *marks) and not in_doubt:
                (mark,) = marks
            elif in_doubt or mark or not self.point_by_default or any("," in x for x in unsure):
                refuse(
                    unsure,
                    f"{name} has numbers whose mark could be a decimal mark or a thousands "
                    "separator",
                    "Say which is the decimal mark, with decimal='.' or decimal=','.",
                )
        self.decimals_read.update(mark or "")
        values = [readings[c].under(mark or ".") if isinstance(c, str) else c for c in cells]
        return np.array(values, dtype=np.float64)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table's columns of numbers written as text require."""
        marks: set[str] = set()
        for position, dtype in enumerate(self.cells.dtypes):
            if dtype.kind == "O":
                texts = {cell for cell in self._tidy(position) if isinstance(cell, str)}
                readings = [numerals.read(text) for text in texts]
                if all(reading.is_number for reading in readings):
                    marks |= numerals.marks_proved(readings)
        return marks


def from_frame(title: str, frame: pd.DataFrame) -> Table:
    """A table over a DataFrame with plain columns. Its named index levels count as columns."""
    headers = [str(name) for name in frame.columns]
    cells = frame.set_axis(range(len(headers)), axis="columns").copy(deep=False)
    for level, name in enumerate(frame.index.names):
        if name is not None and fold(str(name)) not in map(fold, headers):
            cells[len(headers)] = plain_index(frame.index).get_level_values(level)
            headers.append(str(name))
    return Table(title, cells, headers)
