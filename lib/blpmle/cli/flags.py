"""The flags of `blpmle fit` that give options of `Model`, `fit_mle` and `fit_gmm`.

They are derived from the classes in `blpmle.options`, so a new option needs no code here.
"""

import argparse
from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from functools import cache
from typing import Any

from blpmle.options.declaration import Flag, Option, OptionSet
from blpmle.options.fits import GMMOptions, LikelihoodOptions
from blpmle.options.model import ModelOptions

# The options of each estimator, by the value of --method.
METHODS = {options.method: options for options in (LikelihoodOptions, GMMOptions)}


@dataclass(frozen=True)
class OptionFlag:
    """A flag, with the option that it gives.

    Attributes:
        option_name: the name of the option in Python.
        option: the option's declaration.
        flag: the flag's declaration.
        method: the only --method that the flag is for, or None if it is for any.
        section: the heading in the help under which the flag is listed.
    """

    option_name: str
    option: Option
    flag: Flag
    method: str | None
    section: str

    @property
    def spelling(self) -> str:
        """The flag as it is typed, such as --log-costs."""
        return f"--{self.flag.name}"

    def value_in(self, given: argparse.Namespace) -> Any:
        """The flag's value on a parsed command line, or None if it was not given."""
        return getattr(given, self.flag.name.replace("-", "_"))

    def parser_settings(self) -> dict[str, Any]:
        """The keyword arguments of `add_argument`, apart from the help."""
        flag = self.flag
        if flag.negatable:
            return {"action": argparse.BooleanOptionalAction}
        if not flag.takes_value:
            return {"action": "store_const", "const": flag.constant}
        if flag.pairs:
            return {"action": CollectPairs, "metavar": flag.metavar, "const": flag.convert}
        settings = {
            "metavar": flag.metavar,
            "type": flag.convert,
            "choices": flag.choices,
            "required": self.option.default is MISSING,
        }
        if flag.value_is_optional:
            settings |= {"nargs": "?", "const": flag.constant}
        return settings


class CollectPairs(argparse.Action):
    """Gathers repeated NAME=VALUE flags in a dictionary. Its `const` converts each value."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Any, text: Any, flag: str | None = None
    ) -> None:
        name, _, value = (part.strip() for part in text.partition("="))
        pairs = getattr(namespace, self.dest) or {}
        if not name or not value:
            parser.error(f"{flag} takes {self.metavar}, not {text!r}")
        if name in pairs:
            parser.error(f"{flag} gives {name} twice")
        setattr(namespace, self.dest, pairs | {name: self.const(value)})


@cache
def flags_by_option() -> Mapping[str, list[OptionFlag]]:
    """The flags of each option of a model or of a fit, by the option's name."""
    flags = {}
    for name, option in ModelOptions.declared().items():
        flags[name] = _flags_of(name, option, None, "model")

    declared = {method: options.declared() for method, options in METHODS.items()}
    for method, options in declared.items():
        for name, option in options.items():
            is_shared = all(name in others for others in declared.values())
            flags[name] = _flags_of(name, option, None if is_shared else method, "estimation")
    return flags


def _flags_of(name: str, option: Option, method: str | None, section: str) -> list[OptionFlag]:
    return [
        OptionFlag(name, option, flag, flag.method or method, flag.section or section)
        for flag in option.flags
    ]


def all_flags() -> list[OptionFlag]:
    """Every flag that gives an option."""
    return [flag for flags in flags_by_option().values() for flag in flags]


def rival_flags(given: argparse.Namespace) -> tuple[str, str] | None:
    """Two flags on a command line that contradict each other, if there are any.

    An option can be given whole by one flag, or entry by entry by several, but not in both ways.
    """
    for flags in flags_by_option().values():
        used = [flag for flag in flags if flag.value_in(given) not in (None, "")]
        if len(used) > 1 and any(flag.flag.key is None for flag in used):
            return used[0].spelling, used[1].spelling
    return None


def arguments_for(options: type[OptionSet], given: argparse.Namespace) -> dict[str, Any]:
    """Turn a parsed command line into the keyword arguments of a public function.

    Args:
        options: the class that declares the function's arguments.
        given: the command line, which has no rival flags.

    Returns:
        The arguments that flags gave. The others are left out, so that they keep their defaults.
    """
    arguments: dict[str, Any] = {}
    for name in options.declared():
        entries = {}
        for flag in flags_by_option()[name]:
            value = flag.value_in(given)
            if value is None:
                continue
            if flag.flag.key is None:
                arguments[name] = value
            else:
                entries[flag.flag.key] = value
        if entries:
            arguments[name] = entries
    return arguments
