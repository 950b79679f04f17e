"""The library's messages in the terms of the command line.

A message marks what it says about Python in two ways. It names an option in backticks, and it lists
in its `mentions` each argument or call that it tells the reader to give. Nothing else is changed.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from blpmle.arguments import Call, Variable
from blpmle.cli import own_flags
from blpmle.cli.flags import OptionFlag, flags_by_option
from blpmle.errors import Argument, Notice

# The flags that do what a function of the library does, by the last part of the function's name.
CALLS = {
    "fit_mle": "--method mle",
    "fit_gmm": "--method gmm",
    "fit_all": "--method all",
    "robust_interval": "--robust-interval",
    "diagnose": "--diagnose",
    "bootstrap": "--bootstrap",
    "importance": "--importance 256",
}

# The flags for other Python names than those of the options. `size` is the importance sampler's.
OTHER_NAMES = {"fit_mle": CALLS["fit_mle"], "fit_gmm": CALLS["fit_gmm"], "size": "--importance"}

BACKTICKED_NAME = re.compile(r"`(\w+)`")

# A value that a shell takes as one word without quotes.
PLAIN_WORD = re.compile(r"\w[\w=.,]*")


def in_flags(message: str, mentions: Sequence[Argument] = ()) -> str:
    """Write a message's options, arguments and calls as flags.

    Args:
        message: the text. If it is a `Notice`, its own mentions are used.
        mentions: the mentions of any other text, such as those of an `InputError`.

    Returns:
        The text, which is a `Notice` with the same code if `message` is one. Whatever has no flag
        stays as it was.
    """
    if isinstance(message, Notice):
        return Notice(message.code, in_flags(str(message), message.mentions))
    # A call contains its arguments, and so must be replaced before them.
    for mention in sorted(mentions, key=lambda each: len(str(each)), reverse=True):
        flags = as_flags(mention)
        if flags is not None:
            message = message.replace(str(mention), flags)
    return BACKTICKED_NAME.sub(lambda match: _flag_for_name(match[1]) or match[0], message)


def _flag_for_name(name: str) -> str | None:
    spelling = f"--{name.replace('_', '-')}"
    if spelling in own_flags.SPELLINGS:
        return spelling
    for flag in flags_by_option().get(name, []):
        # A flag such as --no-supply stands for one value of its option, and not for the option.
        if flag.spelling == spelling or flag.flag.takes_value:
            return flag.spelling
    return OTHER_NAMES.get(name)


def as_flags(mention: Argument) -> str | None:
    """The flags that do what an argument or a call does, or None if there are none."""
    name, value = mention
    if isinstance(mention, Call):
        function = name.rpartition(".")[2]
        return _joined([CALLS.get(function), *map(as_flags, value)])
    if isinstance(value, Call):
        return as_flags(value)
    if name == "size":
        return f"--importance {'auto' if value is None else value}"
    if name == "by" and value in own_flags.FIT["estimation"]["--bootstrap-by"]["choices"]:
        return f"--bootstrap-by {value}"

    flags = flags_by_option().get(name, [])
    if isinstance(value, Mapping):
        return _joined([_for_entry(flags, key, entry) for key, entry in value.items()])
    if isinstance(value, Variable):  # an earlier fit, which the command makes for itself
        return _for_switch(flags, True)
    if isinstance(value, bool):
        return _for_switch(flags, value)
    for flag in flags:
        if flag.flag.takes_value and value is not None:
            return f"{flag.spelling} {_quoted(_as_text(value))}"
    return None


def _for_entry(flags: list[OptionFlag], key: str, value: Any) -> str | None:
    """The flag that sets one entry of an option that is a dictionary."""
    for flag in flags:
        if flag.flag.pairs:
            return f"{flag.spelling} {_quoted(f'{key}={_as_text(value)}')}"
        if flag.flag.key == key:
            return f"{flag.spelling} {_quoted(_as_text(value))}"
    return None


def _for_switch(flags: list[OptionFlag], value: bool) -> str | None:
    """The flag that sets an option to True or to False."""
    for flag in flags:
        if flag.flag.negatable and not value:
            return f"--no-{flag.flag.name}"
        can_stand_alone = flag.flag.value_is_optional or not flag.flag.takes_value
        if can_stand_alone and flag.flag.constant is value:
            return flag.spelling
    return None


def _joined(flags: list[str | None]) -> str | None:
    """Several flags in a row, unless one of them does not exist."""
    return None if None in flags else " ".join(map(str, flags))


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join("" if item is None else str(item) for item in value)
    return str(value)


def _quoted(text: str) -> str:
    return text if PLAIN_WORD.fullmatch(text) else f'"{text}"'
