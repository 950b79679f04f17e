"""The command line's grammar. It imports nothing heavy."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

from blpmle import __version__

# The library's messages name Python options. These are the ones that have a flag.
_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (
        *("agents", "decimal", "demand", "demographics", "encoding", "income", "integration"),
        *("log_costs", "lognormal_price", "market_size", "random", "seed", "sheet", "start"),
        "instruments",
        "starts",
    )
} | {"columns": "--column", "fixed": "--fix", "centre_clusters": "--centre-clusters"}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="blpmle",
        description="Estimate BLP demand with Bertrand-Nash pricing, by maximum likelihood or GMM.",
        epilog="Exit status: 0 on success, 1 if a fit or a merger found no solution, "
        "2 for bad input. New here? Run: blpmle example demo",
    )
    parser.add_argument("--version", action="version", version=f"blpmle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    fit = command("fit", "fit a model to a file of products")
    _add_model(fit)
    _add_estimation(fit)
    _add_output(fit)
    _add_merger(command("merger", "simulate a merger with a saved fit"))
    example = command("example", "write simulated data, and print the command that fits them")
    example.add_argument("directory", metavar="DIR")

    arguments = parser.parse_args(argv)
    if arguments.command == "fit":
        if arguments.method == "gmm" and arguments.std_errors:
            fit.error("--std-errors is for MLE; GMM clusters if the data have clustering_ids")
        if arguments.method == "mle" and (
            arguments.optimal_instruments or arguments.initial_update
        ):
            fit.error("--optimal-instruments and --initial-update need --method gmm")
        if arguments.method == "mle" and (arguments.steps or arguments.centre_clusters):
            fit.error("--steps and --centre-clusters need --method gmm")
        if arguments.method == "mle" and (arguments.instruments or arguments.cost_instruments):
            fit.error("instruments need --method gmm: maximum likelihood uses none")
    return arguments


def in_flags(message: str) -> str:
    """A message of the library, with its Python options written as this command's flags."""
    message = re.sub(r"columns=\{'(\w+)': '([^']*)'\}", _column_flag, message)
    message = re.sub(r"Did you mean \{'(\w+)': '([^']*)'\}", r"Did you mean \1=\2", message)
    message = re.sub(r"sheet=\{'agents': ('[^']*')\}", r"--agents-sheet \1", message)
    message = re.sub(r"\b(decimal|encoding|sheet)=(?=['\"\d])", r"--\1 ", message)
    return re.sub(r"`(\w+)`", lambda match: _FLAGS.get(match[1], match[0]), message)


def _column_flag(match: re.Match[str]) -> str:
    pair = f"{match[1]}={match[2]}"
    return f"--column {pair}" if re.fullmatch(r"[\w=.]+", pair) else f'--column "{pair}"'


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("products", metavar="PRODUCTS", help="CSV, TSV, Stata, Excel or Parquet")
    add = parser.add_argument_group(
        "model", "A formula F is code: it is run as Python."
    ).add_argument
    add("--demand", required=True, metavar="F", help='mean utility, as in "1 + x + prices"')
    add("--cost", required=True, metavar="F", help='marginal cost, as in "1 + x + w"')
    add("--random", metavar="F", help='random coefficients, as in "0 + x"; without it, logit')
    add("--log-costs", action="store_true", help="--cost is for the log of marginal cost")
    add("--agents", metavar="FILE", help="consumers: market_ids, weights, nodes0, demographics")
    add("--income", metavar="COLUMN", help="a column of the agents that divides the price")
    add("--demographics", **_pairs("TERM=F"), help='shift a coefficient, as in "prices=age + kids"')
    add("--lognormal-price", action="store_true", help="make the price coefficient lognormal")
    add("--integration", type=int, metavar="N", help="Gauss-Hermite points in each dimension")

    add = parser.add_argument_group("reading the files").add_argument
    add("--column", **_pairs("OURS=YOURS"), help="as in prices=fare or market_ids=year,country")
    add("--market-size", type=_or_text(float), metavar="X", help="a number, column or expression")
    add("--encoding", metavar="NAME", help="of a text file, as in cp1252 or shift_jis")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the products' sheet in a workbook")
    add("--agents-sheet", metavar="NAME", help="the agents' sheet in a workbook")


def _add_estimation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimation").add_argument
    add("--method", choices=["mle", "gmm"], default="mle", help="default: mle")
    add("--starts", type=int, default=3, metavar="N", help="how many searches (default: 3)")
    add("--start", **_pairs("NAME=VALUE", _or_text(float)), help="a value for the first search")
    add("--seed", type=int, default=0, metavar="N", help="for the other starts (default: 0)")
    add("--fix", **_pairs("NAME=VALUE", _or_text(float)), help="hold a parameter at a value")
    add("--steps", type=int, choices=[1, 2], help="GMM: default 2")
    add("--centre-clusters", action="store_true", help="GMM: centre the clusters' sums")
    add("--std-errors", choices=["hessian", "clustered"], help="for MLE; clusters are markets")
    add("--instruments", metavar="F", help='GMM: excluded from demand, as in "z1 + z2"')
    add("--cost-instruments", metavar="F", help="GMM: excluded from the cost equation")
    add("--optimal-instruments", action="store_true", help="GMM: one more step, with them")
    add("--initial-update", action="store_true", help="GMM: efficient weights from the start")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--save", metavar="FILE", help="save the fit, for `blpmle merger` or blpmle.load")
    add("--latex", metavar="FILE", help="write the estimates as a LaTeX table")
    add("--csv", metavar="FILE", help="write each product's cost, markup, elasticity and shocks")
    add("--diagnose", action="store_true", help="check the assumptions; refits on more nodes")
    add("--figure", metavar="FILE", help="draw those checks in a .png, .pdf or .svg file")
    add("--quiet", action="store_true", help="show no progress")


def _add_merger(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a file from `blpmle fit --save`")
    add("buyer", metavar="FIRM", help="the id of one merging firm")
    add("sellers", metavar="FIRM", nargs="+", help="and those of the others")
    add("--market", action="append", metavar="ID", help="only in this market; may be repeated")
    add("--savings", type=float, default=0, metavar="X", help="0.05 cuts their costs by 5%%")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--csv", metavar="FILE", help="write each product's new price and share")


class _Collect(argparse.Action):
    """Gathers repeated NAME=VALUE flags in a dictionary, with `const` to convert the values."""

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


def _pairs(form: str, convert: Callable[[str], object] = str) -> dict[str, Any]:
    return {"action": _Collect, "metavar": form, "const": convert}


def _or_text(kind: Callable[[str], object]) -> Callable[[str], object]:
    def convert(text: str) -> object:
        try:
            return kind(text)
        except ValueError:
            return text

    return convert
