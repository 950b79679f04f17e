"""Fonts for labels in the user's script, which Matplotlib's default font may not cover."""

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from blpmle.errors import Notice, warn
from blpmle.reporting.text import spelt_out


def legible(labels: list[str]) -> tuple[list[str], list[str]]:
    """Find installed fonts that can draw some labels.

    A character that no installed font has would be drawn as an empty box. It is spelt out as its
    code instead, with a warning.

    Args:
        labels: The text that a figure will show.

    Returns:
        The labels to draw, and the font families to draw them with, the default one first.
    """
    default_font = FT2Font(font_manager.findfont(font_manager.FontProperties()))
    families = [default_font.family_name]
    characters = set("".join(labels))
    missing = characters - _covered(default_font, characters)
    for installed in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if not missing:
            break
        # Matplotlib's font of last resort has a box for every character.
        if installed.name in families or "last resort" in installed.name.lower():
            continue
        try:
            font = FT2Font(installed.fname)
        except (OSError, RuntimeError):  # The file was removed after Matplotlib listed it.
            continue
        covered = _covered(font, missing)
        if covered:
            families.append(installed.name)
            missing -= covered
    if missing:
        warn(
            Notice(
                "missing-font",
                f"No installed font has {''.join(sorted(missing))!r}, so the figure shows codes in "
                "their place. Install a font that has these characters, such as Noto Sans CJK, and "
                "delete the font list in matplotlib.get_cachedir().",
            )
        )
    codes = {ord(character): spelt_out(character) for character in missing}
    return [label.translate(codes) for label in labels], families


def _covered(font: FT2Font, characters: set[str]) -> set[str]:
    """Return the characters that the font can draw."""
    return {character for character in characters if font.get_char_index(ord(character))}
