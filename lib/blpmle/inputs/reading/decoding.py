"""From a text file's bytes to its characters."""

import codecs
import re

from blpmle.errors import InputError

# The first this many bytes or characters show whether a file is text, and of which width.
HEAD_LENGTH = 65_536
# A file is not text if more than this fraction of its first characters are nulls.
MOST_NULLS = 0.01
# An encoding is guessed from at most this many distinct cells.
CELLS_SAMPLED = 2_000
# Accented letters stand alone or in pairs among plain ones, while other scripts make long runs of
# bytes beyond ASCII. Text is Latin only if the mean length of its runs is under this.
LATIN_RUN_LENGTH = 1.5

# The encoding of each byte order mark. UTF-32's little-endian mark starts with UTF-16's, so it is
# tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# For a wide encoding with no such mark, which of each four bytes are zero in digits and commas.
_ZERO_BYTES: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
# Windows' code pages for the Latin alphabet, and for other scripts, in the order of preference.
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHERS = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256", "cp874"]
# A whole cell that has a byte beyond ASCII.
_NON_ASCII_CELL = re.compile(rb"(?<![^\r\n,;\t])[^\r\n,;\t\x80-\xff]*+[\x80-\xff][^\r\n,;\t]*")

# Python's "surrogateescape" turns a byte that an encoding does not explain into this code point
# plus the byte. Such a byte is then read as Western Windows, or else as Latin-1, so that bytes that
# differ stay different.
_FIRST_SURROGATE = 0xDC00
_STRAY_BYTES = {
    _FIRST_SURROGATE + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def decode(data: bytes, encoding: str | None, name: str, hints: str) -> tuple[str, str | None]:
    """Decode a text file, in a guessed encoding if none is stated and the file is not UTF-8.

    A wrong guess misspells names, but keeps them apart. Code pages agree on ASCII, and so on the
    numbers and the delimiters.

    Args:
        data: the file's bytes.
        encoding: the one that the user stated. A byte order mark overrides it.
        name: the file's name, for messages.
        hints: text that may hold some of the file's words, as a formula does.

    Returns:
        The text, and the encoding if it had to be guessed.
    """
    marked = _marked_encoding(data)
    stated = marked or encoding or _wide_encoding(data)
    guess = None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp932'."
        ) from None
    except UnicodeDecodeError as error:
        if not stated:
            guess = _guess_encoding(data, hints)
        elif marked == "utf-8-sig" and not encoding:
            # The file is UTF-8, with some text pasted in from another encoding.
            guess = "utf-8"
        else:
            line = data[: error.start].decode(stated, errors="replace").count("\n") + 1
            raise InputError(
                f"Line {line} of {name} is not valid {stated}: it has the bytes "
                f"{data[error.start : error.end]!r}. Give the right `encoding`, or save the file "
                "as UTF-8."
            ) from None
        text = data.decode(guess, errors="surrogateescape").translate(_STRAY_BYTES)
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    head = text[:HEAD_LENGTH]
    if head.count("\0") > MOST_NULLS * len(head):
        raise InputError(f"{name} is not a CSV, TSV, Stata, Excel or Parquet file.")
    return text, guess


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a byte order mark, told by where its zero bytes fall."""
    every_fourth = [data[start:HEAD_LENGTH:4] for start in range(4)]
    mostly_zero = tuple(each.count(0) > len(each) / 2 for each in every_fourth)
    return _ZERO_BYTES.get(mostly_zero)


def _guess_encoding(data: bytes, hints: str) -> str:
    """The encoding under which the file has most words of the hints, or else the likeliest one."""
    cells = list(dict.fromkeys(_NON_ASCII_CELL.findall(data)))
    sample = b"\n".join(cells[:CELLS_SAMPLED])
    if _is_mostly_utf8(sample):
        return "utf-8"
    if _looks_latin(sample):
        candidates = _LATIN + _OTHERS
    else:
        import charset_normalizer  # slow to import, and seldom needed

        ranked = charset_normalizer.from_bytes(sample, cp_isolation=_OTHERS, threshold=1)
        candidates = [*(match.encoding for match in ranked), *_LATIN, *_OTHERS]
    words = {word for word in re.findall(r"\w+", hints) if not word.isascii()}

    def words_found(encoding: str) -> int:
        text = sample.decode(encoding, errors="replace")
        return sum(word in text for word in words)

    return max(candidates, key=words_found)


def _is_mostly_utf8(sample: bytes) -> bool:
    """Whether UTF-8 explains at least as many characters beyond ASCII as it fails on."""
    text = sample.decode(errors="replace")
    failures = text.count("\ufffd")
    explained = sum(not character.isascii() for character in text) - failures
    return explained >= failures


def _looks_latin(sample: bytes) -> bool:
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if sum(runs) >= LATIN_RUN_LENGTH * len(runs):
        return False
    plain_letters = len(re.findall(rb"[a-z]", sample))
    return sum(runs) < plain_letters or max(runs) == 1
