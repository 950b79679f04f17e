"""Numbers and text as a reader should see them."""

import re
import unicodedata
from math import isnan

# The characters that mean something to LaTeX, and how to print each one literally.
ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}

# The commands for characters that pdfTeX can print only in mathematics. Unicode's name for a Greek
# letter ends with the name of its command, except that Unicode spells λ as "lamda".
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

# A comma between the thousands of a number. In mathematics LaTeX would put a space after it.
THOUSANDS_COMMA = re.compile(r"(?<=\d),(?=\d{3})")


class Latex(str):
    """Text that is LaTeX already, and so is not escaped."""


def math(formula: str) -> Latex:
    """Mark a formula, written in LaTeX without its dollar signs, as inline mathematics."""
    return Latex(f"${formula}$")


def number(value: float, decimals: int = 2) -> str:
    """Format a number for print, so that -1234.5 is "−1,234.50".

    Args:
        value: The number.
        decimals: The number of decimals.

    Returns:
        The text. A value that rounds to zero has no sign, infinity is "∞", and NaN is a dash.
    """
    if isnan(value):
        return "–"
    return f"{value:z,.{decimals}f}".replace("inf", "∞").replace("-", "−")


def percent(share: float, decimals: int = 0) -> str:
    """Format a fraction as a percentage, by the rules of `number`, so that 0.953 is "95%"."""
    return number(100 * share, decimals) + ("" if isnan(share) else "%")


def to_latex(text: str) -> Latex:
    """Escape text for LaTeX.

    Args:
        text: Plain text, or `Latex`, which is returned as it is.

    Returns:
        Source that prints the text. A formatted number looks right in prose and in mathematics.
    """
    if isinstance(text, Latex):
        return text
    escaped = "".join(map(_escaped, text))
    return Latex(THOUSANDS_COMMA.sub("{,}", escaped))


def _escaped(character: str) -> str:
    if character in SYMBOLS:
        return rf"\ensuremath{{{SYMBOLS[character]}}}"
    return ESCAPES.get(character, character)
