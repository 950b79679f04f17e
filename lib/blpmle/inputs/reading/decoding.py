"""From a text file's bytes to its characters."""

import codecs
import re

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
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHERS = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
_SAMPLE = 65_536

# A byte that its encoding does not explain is read as Western Windows, or else as Latin-1. Bytes
# that differ then stay different.
_STRAYS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def decode(data: bytes, encoding: str | None, name: str, hints: str) -> tuple[str, str | None]:
    """The text, and the encoding if it had to be guessed.

    A wrong guess misspells names, but keeps them apart: code pages agree on ASCII, and so on the
    numbers and delimiters. hints: text that may hold some of the file's words, as a formula does.
    """
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    stated = marked or encoding or _wide_encoding(data)
    guess = None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp932'."
        ) from None
    except UnicodeDecodeError as error:
        if stated and (marked != "utf-8-sig" or encoding):
            line = data[: error.start].decode(stated, errors="replace").count("\n") + 1
            raise InputError(
                f"Line {line} of {name} is not valid {stated}: it has the bytes "
                f"{data[error.start : error.end]!r}. Give the right `encoding`, or save the file "
                "as UTF-8."
            ) from None
        guess = "utf-8" if stated else _guess(data, hints)
        text = data.decode(guess, errors="surrogateescape").translate(_STRAYS)
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if 100 * text.count("\0", 0, _SAMPLE) > min(len(text), _SAMPLE):
        raise InputError(f"{name} is not a CSV, TSV, Stata, Excel or Parquet file.")
    return text, guess


def _guess(data: bytes, hints: str) -> str:
    fields = re.findall(rb"(?<![^\r\n,;\t])[^\r\n,;\t\x80-\xff]*+[\x80-\xff][^\r\n,;\t]*", data)
    sample = b"\n".join(list(dict.fromkeys(fields))[:2_000])
    as_utf8 = sample.decode(errors="replace")
    strays = as_utf8.count("\ufffd")
    if sum(not c.isascii() for c in as_utf8) >= 2 * strays:
        return "utf-8"
    # Accents stand alone or in pairs beside plain letters. Other scripts make long runs.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    lowercase = len(re.findall(rb"[a-z]", sample))
    if sum(runs) < 1.5 * len(runs) and (sum(runs) < lowercase or max(runs) == 1):
        order = _LATIN + _OTHERS
    else:
        ranked = charset_normalizer.from_bytes(sample, cp_isolation=_OTHERS, threshold=1)
        order = [*(match.encoding for match in ranked), *_LATIN, *_OTHERS]
    words = {word for word in re.findall(r"\w+", hints) if not word.isascii()}

    def found(codec: str) -> int:
        text = sample.decode(codec, errors="replace")
        return sum(word in text for word in words)

    return max(order, key=found)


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
