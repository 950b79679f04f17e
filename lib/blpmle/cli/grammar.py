"""The command line's grammar. It imports nothing heavy, so that help and usage errors are quick."""

import argparse
from collections.abc import Sequence
from typing import Any

from blpmle.cli import own_flags
from blpmle.cli.flags import OptionFlag, all_flags, rival_flags
from blpmle.cli.messages import in_flags
from blpmle.options.model import READING
from blpmle.version import __version__

# The headings of `blpmle fit --help`, in order, each with any text that follows it.
SECTIONS = {
    "model": "A formula F is code: it is run as Python.",
    READING: None,
    "estimation": None,
    "output": None,
}

SAVED_FIT = "a file from `blpmle fit --save`."


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse a command line. A usage error prints its message and exits with status 2.

    Args:
        argv: the words after the program's name, or None for those of this process.

    Returns:
        The `command`, and each argument and flag under its name, with underscores for hyphens.
    """
    parser = argparse.ArgumentParser(
        prog="blpmle",
        description="Estimate BLP demand with Bertrand-Nash pricing, by maximum likelihood or GMM.",
        epilog="Exit status: 0 on success, 1 if a fit or a counterfactual found no solution, "
        "2 for bad input. New here? Run: blpmle example demo",
    )
    parser.add_argument("--version", action="version", version=f"blpmle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        # An abbreviation that works today would break when a flag is added.
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    fit = command("fit", "fit a model to a file of products")
    _define_fit(fit)

    merger = command("merger", "simulate a merger with a saved fit")
    merger.add_argument("fit", metavar="FIT", help=SAVED_FIT)
    merger.add_argument("buyer", metavar="FIRM", help="the id of one merging firm.")
    merger.add_argument("sellers", metavar="FIRM", nargs="+", help="the ids of the others.")
    _add_flags(merger, own_flags.MERGER)

    counterfactual = command("counterfactual", "change the markets of a saved fit")
    counterfactual.add_argument("fit", metavar="FIT", help=SAVED_FIT)
    _add_flags(counterfactual, own_flags.COUNTERFACTUAL)

    elasticities = command("elasticities", "tabulate the elasticities of a saved fit")
    elasticities.add_argument("fit", metavar="FIT", help=SAVED_FIT)
    _add_flags(elasticities, own_flags.ELASTICITIES)

    compare = command("compare", "test one saved fit against another")
    compare.add_argument("fits", metavar="FIT", nargs=2, help=SAVED_FIT)
    _add_flags(compare, own_flags.COMPARE)

    example = command("example", "write simulated data, and print the command that fits them")
    example.add_argument("directory", metavar="DIR", help="where to write products.csv.")

    given = parser.parse_args(argv)
    if given.command == "fit":
        _check_fit(fit, given)
    elif given.command == "elasticities":
        _check_elasticities(elasticities, given)
    elif given.command in ("merger", "counterfactual") and given.latex and not given.by:
        parser.error("--latex needs --by")
    return given


def _define_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "products", metavar="PRODUCTS", help="a CSV, TSV, Stata, Excel or Parquet file."
    )
    sections = {title: parser.add_argument_group(title, text) for title, text in SECTIONS.items()}
    for flag in all_flags():
        sections[flag.section].add_argument(
            flag.spelling, help=_help(flag), **flag.parser_settings()
        )
    for title, flags in own_flags.FIT.items():
        _add_flags(sections[title], flags)


def _add_flags(parser: Any, flags: own_flags.FlagTable) -> None:
    """Add a table of flags to a parser, or to one of its groups."""
    for spelling, settings in flags.items():
        text = _for_method(own_flags.METHOD_OF_FLAG.get(spelling), settings["help"])
        parser.add_argument(spelling, **(settings | {"help": text}))


def _help(flag: OptionFlag) -> str:
    text = in_flags(flag.flag.help or flag.option.help)
    default = flag.option.default
    if isinstance(default, str | int | float) and not isinstance(default, bool):
        text += f" Default: {default}."
    return _for_method(flag.method, text).replace("%", "%%")


def _for_method(method: str | None, text: str) -> str:
    return text if method is None else f"{method.upper()}: {text}"


def _check_elasticities(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    if given.by and given.of:
        parser.error("give --by or --of, not both")
    if not given.by and len(given.market or ()) != 1:
        parser.error("give --by for groups of products, or one --market for single products")


def _check_fit(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would have no effect."""

    def value_of(spelling: str) -> Any:
        return getattr(given, spelling.removeprefix("--").replace("-", "_"))

    def is_given(spelling: str) -> bool:
        return value_of(spelling) is not None

    method_of_flag = {flag.spelling: flag.method for flag in all_flags()} | own_flags.METHOD_OF_FLAG
    for spelling, method in method_of_flag.items():
        is_shared = given.method == own_flags.ALL and spelling in own_flags.GMM_FLAGS_FOR_ALL
        if is_given(spelling) and method not in (None, given.method) and not is_shared:
            parser.error(f"options such as {spelling} need --method {method}")
    for spelling in own_flags.SINGLE_FIT_FLAGS:
        if given.method == own_flags.ALL and value_of(spelling) not in (None, False):
            parser.error(f"{spelling} is for a single fit, so it needs --method mle or gmm")

    rivals = rival_flags(given)
    if rivals is not None:
        parser.error(f"give {rivals[0]} or {rivals[1]}, not both")
    if is_given("--importance") and is_given("--integration"):
        parser.error("give --importance or --integration, not both")

    for spelling, needed in [
        ("--importance-seed", "--importance"),
        ("--differentiation-version", "--differentiation"),
        ("--bootstrap-by", "--bootstrap"),
    ]:
        if is_given(spelling) and not is_given(needed):
            parser.error(f"{spelling} needs {needed}")
