"""From a text file's bytes to its characters."""

import codecs

import charset_normalizer

from blpmle.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SAMPLE = 65_536


def decode(data: bytes, encoding: str | None, name: str) -> tuple[str, str | None]:
    """The text and, if its code page is unknown, the advice to give when that matters.

    Code pages agree on ASCII, so numbers and most headers can be read without knowing which.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    stated = marked or encoding or _wide_encoding(data)
    doubt = None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp932'."
        ) from None
    except UnicodeDecodeError as error:
        if stated:
            line = data[: error.start].decode(stated, errors="replace").count("\n") + 1
            raise InputError(
                f"Line {line} of {name} is not valid {stated}: it has the bytes "
                f"{data[error.start : error.end]!r}. Give the right `encoding`, or save the file "
                "as UTF-8."
            ) from None
        text, doubt = data.decode("cp1252", errors="backslashreplace"), _advice(data, name)
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if 100 * text.count("\0", 0, _SAMPLE) > min(len(text), _SAMPLE):
        raise InputError(f"{name} is not a CSV, TSV, Stata, Excel or Parquet file.")
    return text, doubt


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of digits and commas fall."""
    head = data[:_SAMPLE]
    zeros = tuple(2 * head[k::4].count(0) > len(head[k::4]) for k in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(zeros)


def _advice(data: bytes, name: str) -> str:
    foreign = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    guess = charset_normalizer.from_bytes(foreign).best()
    other = f" (a guess from its bytes is {guess.encoding!r})" if guess else ""
    return (
        f"{name} is not UTF-8, and does not say which code page it uses{other}. Give `encoding`, "
        "as in encoding='cp1252' for Western Windows, or save the file as UTF-8."
    )
