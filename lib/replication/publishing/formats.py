"""Numbers and text as a reader should see them."""

import re
import unicodedata
from math import isinf, isnan

SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# pdfTeX has no glyph for these outside mathematics.
SYMBOLS = {
    "−": "-",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "∞": r"\infty",
    "ℓ": r"\ell",
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    "Δ": r"\Delta",
    "Ξ": r"\Xi",
    "Σ": r"\Sigma",
    "Ω": r"\Omega",
}


class Latex(str):
    """Text that is LaTeX already, and so is not escaped."""


def math(formula: str) -> Latex:
    return Latex(f"${formula}$")


def number(value: float, decimals: int = 2) -> str:
    """-1234.5 as "−1,234.50". What rounds to zero has no sign, and NaN is a dash."""
    if isnan(value):
        return "–"
    text = f"{value:z,.{decimals}f}"
    return (text.replace("inf", "∞") if isinf(value) else text).replace("-", "−")


def percent(share: float, decimals: int = 0) -> str:
    """0.953 as "95%"."""
    return number(100 * share, decimals) + ("" if isnan(share) else "%")


def to_latex(text: str) -> Latex:
    """Escape plain text. A formatted number comes out right both in prose and in mathematics."""
    if isinstance(text, Latex):
        return text
    escaped = "".join(
        rf"\ensuremath{{{SYMBOLS[character]}}}"
        if character in SYMBOLS
        else SPECIAL.get(character, character)
        for character in text
    )
    return Latex(re.sub(r"(?<=\d),(?=\d{3})", "{,}", escaped))
