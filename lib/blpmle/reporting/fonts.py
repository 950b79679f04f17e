"""Fonts for labels in the user's script, which Matplotlib's own may not cover."""

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from blpmle.errors import warn


def legible(labels: list[str]) -> tuple[list[str], list[str]]:
    """The labels, and the font families that draw them.

    A character that no installed font has is spelt out as its code, and not left an empty box.
    """
    usual = FT2Font(font_manager.findfont(font_manager.FontProperties()))
    families = [usual.family_name]
    missing = {c for c in "".join(labels) if not usual.get_char_index(ord(c))}
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        if not missing:
            break
        # Matplotlib's last resort has a box for every character.
        if entry.name in families or "last resort" in entry.name.lower():
            continue
        try:
            font = FT2Font(entry.fname)
        except (OSError, RuntimeError):  # removed since Matplotlib listed it
            continue
        if covered := {c for c in missing if font.get_char_index(ord(c))}:
            families, missing = [*families, entry.name], missing - covered
    if missing:
        warn(
            f"No installed font has {''.join(sorted(missing))!r}, so the figure shows codes in "
            "their place. Install one that does, such as Noto Sans CJK, and delete the font list "
            "in matplotlib.get_cachedir()."
        )
    return ["".join(ascii(c)[1:-1] if c in missing else c for c in x) for x in labels], families
