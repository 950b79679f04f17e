"""How an option is declared: as one field of a dataclass, with its help, check and flags.

The docstrings of `Model`, `fit_mle` and `fit_gmm`, the flags of `blpmle fit` and the options in a
saved fit are all derived from these fields.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from blpmle.arguments import choice, switch

# The width of the lines of a derived docstring, which `help` indents further.
DOCSTRING_WIDTH = 92

# A check takes an option's name and what the user gave. It returns the value in its standard form,
# or raises `InputError`.
Check = Callable[[str, Any], Any]

Documented = TypeVar("Documented", bound=Callable[..., Any])


@dataclass(frozen=True)
class Flag:
    """One way to give an option on the command line.

    Attributes:
        metavar: what stands for the flag's value in the help, such as "FILE". A flag with neither
            this nor `choices` takes no value.
        name: the flag without its dashes. By default it is the option's name, with hyphens.
        help: what to say in place of the option's help, if that does not suit the flag.
        convert: turns the text of the value into what the option takes.
        choices: the only values allowed.
        constant: what the option becomes if the flag is given without a value.
        value_is_optional: whether the flag may be given with a value or without one.
        negatable: whether the flag has a twin, --no-NAME, that sets the option to False.
        key: the flag sets only this entry of an option that is a dictionary.
        pairs: the flag is repeated, as NAME=VALUE, to build a dictionary.
        method: the only --method that the flag is for, where the option's class does not say so.
        section: the heading in the help, if it is not the usual one for the option's class.
    """

    metavar: str | None = None
    name: str = ""
    help: str = ""
    convert: Callable[[str], Any] = str
    choices: Sequence[Any] | None = None
    constant: Any = True
    value_is_optional: bool = False
    negatable: bool = False
    key: str | None = None
    pairs: bool = False
    method: str | None = None
    section: str | None = None

    @property
    def takes_value(self) -> bool:
        """Whether a value can follow the flag."""
        return self.metavar is not None or self.choices is not None


@dataclass(frozen=True)
class Option:
    """What the field of an option declares. `option` describes the attributes."""

    default: Any
    help: str
    check: Check | None
    flags: tuple[Flag, ...]


def option(
    default: Any,
    help: str,
    *flags: Flag,
    check: Check | None = None,
    saved: bool = True,
) -> Any:
    """Declare an option, as a field of a subclass of `OptionSet`.

    Args:
        default: the value if the user gives none, or `dataclasses.MISSING` if one is required.
        help: what the option means. It cites other options by their names, in backticks.
        flags: the ways to give it on the command line. An option that only Python can give has
            none.
        check: validates a value as far as is possible without the data. With no check, the value is
            left as it was given, for the code that reads it against the data.
        saved: whether a saved fit keeps the value, which must then be JSON. An option that holds
            data, or that only says how to read them, is not kept: the data are, as they were read.

    Returns:
        The dataclass field.
    """
    declared = Option(default, help, check, flags)
    return field(default=default, metadata={"option": declared, "saved": saved})


def switch_option(help: str) -> Any:
    """Declare an option that is off unless it is asked for. Its flag takes no value."""
    return option(False, help, Flag(), check=switch)


def choice_option(choices: Sequence[str], help: str, has_flag: bool = True) -> Any:
    """Declare an option that is one of a few words, of which the first is the default."""

    def check(name: str, value: Any) -> str:
        return choice(name, value, *choices)

    flags = [Flag(choices=choices)] if has_flag else []
    return option(choices[0], help, *flags, check=check)


def number_or_text(text: str) -> float | str:
    """Convert a flag's value to a number if it is one. Other text is left for the option."""
    try:
        return float(text)
    except ValueError:
        return text


@dataclass(frozen=True, kw_only=True, eq=False)
class OptionSet:
    """A dataclass whose fields are declared by `option`."""

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """The options by name, with each flag's name filled in."""
        options = {}
        for each in fields(cls):
            if "option" not in each.metadata:
                continue
            declared = each.metadata["option"]
            usual_name = each.name.replace("_", "-")
            flags = tuple(replace(flag, name=flag.name or usual_name) for flag in declared.flags)
            options[each.name] = replace(declared, flags=flags)
        return options

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        """Validate the arguments of a public function.

        Args:
            arguments: what the user gave, by name. An option that is absent takes its default, and
                a name that is not an option, such as `self`, is ignored.

        Returns:
            The options, each in its standard form. What cannot be used raises `InputError`.
        """
        values = {}
        for name, declared in cls.declared().items():
            value = arguments.get(name, declared.default)
            if value is MISSING:
                raise TypeError(f"{cls.__name__} needs a value for {name}.")
            values[name] = value if declared.check is None else declared.check(name, value)
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        """The fields that a saved fit keeps, by name."""
        return {name: getattr(self, name) for name in self._saved_names()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], **others: Any) -> Self:
        """Rebuild the options that `to_json` described.

        Args:
            saved: the fields by name. One that is absent takes its default, so a file stays
                readable when an option is added. An unknown name raises `ValueError`, so a file
                never loses an option unnoticed.
            others: values for fields that JSON does not keep.

        Returns:
            The options.
        """
        unknown = sorted(saved.keys() - cls._saved_names())
        if unknown:
            raise ValueError(f"it has the unknown option {unknown[0]!r}")
        return cls(**saved, **others)

    @classmethod
    def _saved_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.metadata.get("saved", True)]


def documented_by(options: type[OptionSet]) -> Callable[[Documented], Documented]:
    """Make a decorator that appends the help of each argument to a docstring.

    Args:
        options: the class that declares the arguments of the function or class that is decorated.

    Returns:
        The decorator.
    """

    def document(target: Documented) -> Documented:
        declared = options.declared()
        entries = [
            textwrap.fill(
                f"{name}: {declared[name].help}",
                DOCSTRING_WIDTH,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
            )
            for name in inspect.signature(target).parameters
            if name != "self"
        ]
        target.__doc__ = "\n".join([inspect.cleandoc(target.__doc__ or ""), "", "Args:", *entries])
        return target

    return document
