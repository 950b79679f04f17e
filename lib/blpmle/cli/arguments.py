"""The command line's grammar. It imports nothing heavy."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

from blpmle import __version__

# The library's messages name Python options. A flag has the same name, but for these.
_FLAGS = {"columns": "--column", "fixed": "--fix", "bounds": "--bound"}
_RIVALS = [(x, f"{side}_{x}") for x in ("absorb", "variance") for side in ("demand", "cost")]
_RIVALS += [("cluster", "no_cluster")]


def _grammar() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="blpmle",
        description="Estimate BLP demand with Bertrand-Nash pricing, by maximum likelihood or GMM.",
        epilog="Exit status: 0 on success, 1 if a fit or a counterfactual found no solution, "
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
    _add_counterfactual(command("counterfactual", "change the markets of a saved fit"))
    add = command("compare", "test one saved fit against another").add_argument
    add("fits", metavar="FIT", nargs=2, help="two files from `blpmle fit --save`")
    add("--cluster", metavar="COLUMN", help="for the variance: one of the ids, or series")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    example = command("example", "write simulated data, and print the command that fits them")
    example.add_argument("directory", metavar="DIR")
    return parser, commands.choices


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser, commands = _grammar()
    arguments, fit = parser.parse_args(argv), commands["fit"]
    if arguments.command == "fit":
        other = "gmm" if arguments.method == "mle" else "mle"
        for flag in (x for x in fit._actions if str(x.help).startswith(f"{other.upper()}:")):
            if getattr(arguments, flag.dest) != flag.default:
                fit.error(f"options such as {flag.option_strings[0]} need --method {other}")
        for first, second in _RIVALS:
            if getattr(arguments, first) and getattr(arguments, second):
                fit.error(f"give --{first} or --{second.replace('_', '-')}, not both")
        if arguments.importance is not None and arguments.integration is not None:
            fit.error("give --importance or --integration, not both")
        if arguments.importance_seed is not None and arguments.importance is None:
            fit.error("--importance-seed needs --importance")
        if arguments.differentiation_version and not arguments.differentiation:
            fit.error("--differentiation-version needs --differentiation")
        if arguments.bootstrap_by and arguments.bootstrap is None:
            fit.error("--bootstrap-by needs --bootstrap")
    return arguments


def in_flags(message: str) -> str:
    """A message of the library, with its Python options written as this command's flags."""
    message = re.sub(r"columns=\{'(\w+)': '([^']*)'\}", _column_flag, message)
    message = re.sub(r"Did you mean \{'(\w+)': '([^']*)'\}", r"Did you mean \1=\2", message)
    message = re.sub(r"sheet=\{'agents': ('[^']*')\}", r"--agents-sheet \1", message)
    message = re.sub(r"\b(decimal|encoding|sheet)=(?=['\"\d])", r"--\1 ", message)
    message = re.sub(r"model\.fit_gmm\(optimal_instruments=fit([^)]*)\)", _gmm_flags, message)
    message = re.sub(r"\b(shocks|nests|cluster)='(\w+)'", r"--\1 \2", message)
    message = re.sub(r"\bvariance='([^']*)'", r'--variance "\1"', message)
    message = message.replace("supply=False", "--no-supply").replace("fit.diagnose()", "--diagnose")
    message = message.replace("integration=blpmle.integration.importance()", "--importance 256")
    message = message.replace("size=None", "--importance auto").replace("`size`", "--importance")
    message = message.replace("persistence=True", "--persistence")
    message = message.replace("cluster=False", "--no-cluster").replace("by='", "--bootstrap-by '")
    message = message.replace("fit.bootstrap()", "--bootstrap").replace("fit_gmm.", "--method gmm.")
    flags = {x.dest: x.option_strings for each in _grammar()[1].values() for x in each._actions}
    named = {name: spellings[0] for name, spellings in flags.items() if spellings} | _FLAGS
    return re.sub(r"`(\w+)`", lambda match: named.get(match[1], match[0]), message)


def _gmm_flags(match: re.Match[str]) -> str:
    return "--method gmm --optimal-instruments" + match[1].replace(",", "")


def _column_flag(match: re.Match[str]) -> str:
    pair = f"{match[1]}={match[2]}"
    return f"--column {pair}" if re.fullmatch(r"[\w=.]+", pair) else f'--column "{pair}"'


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("products", metavar="PRODUCTS", help="CSV, TSV, Stata, Excel or Parquet")
    add = parser.add_argument_group(
        "model", "A formula F is code: it is run as Python."
    ).add_argument
    add("--demand", required=True, metavar="F", help='mean utility, as in "1 + x + prices"')
    add("--cost", metavar="F", help='marginal cost, as in "1 + x + w"; without it, demand alone')
    add("--random", metavar="F", help='random coefficients, as in "0 + x"; without it, logit')
    add("--log-costs", action="store_true", help="--cost is for the log of marginal cost")
    add("--agents", metavar="FILE", help="consumers: market_ids, weights, nodes0, demographics")
    add("--income", metavar="COLUMN", help="a column of the agents that divides the price")
    add("--demographics", **_pairs("TERM=F"), help='shift a coefficient, as in "prices=age + kids"')
    add("--lognormal-price", action="store_true", help="make the price coefficient lognormal")
    add("--correlated", action="store_true", help="let the random coefficients be correlated")
    add("--nests", metavar="COLUMN", help="groups of products, for nested logit")
    add("--subnests", metavar="COLUMN", help="groups within the nests")
    add("--rho-by-nest", action="store_true", help="give each nest its own rho")
    marks = "estimate the weight on rivals' profits: of all firms, or of those that COLUMN marks"
    add("--conduct", nargs="?", const=True, metavar="COLUMN", help=marks)
    add("--micro", metavar="FILE", help="a survey's means: mean, given, value, observations")
    add("--absorb", metavar="F", help='fixed effects in both equations, as in "a + b:c", or a,b')
    add("--demand-absorb", metavar="F", help="fixed effects in demand only")
    add("--cost-absorb", metavar="F", help="fixed effects in costs only")
    add("--series", metavar="COLUMN", help="what follows a product through time; or a,b")
    add("--periods", metavar="COLUMN", help="its time; default: the markets")
    add("--integration", type=int, metavar="N", help="Gauss-Hermite points in each dimension")
    sizes = (
        "draw so many consumers a market from the agents and the tastes; auto: as many as needed"
    )
    add("--importance", type=_or_text(int), metavar="N|auto", help=sizes)
    add("--importance-seed", type=int, metavar="N", help="for those draws (default: 0)")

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
    add("--std-errors", choices=["hessian", "clustered"], help="MLE: clusters are markets")
    add("--persistence", action="store_true", help="MLE: shocks persist along each series")
    add("--shocks", choices=["normal", "student"], help="MLE: their law; default: normal")
    add("--variance", metavar="F", help="MLE: what each shock's log standard deviation follows")
    add("--demand-variance", metavar="F", help="MLE: the same for the demand shock only")
    add("--cost-variance", metavar="F", help="MLE: the same for the cost shock only")
    add("--known-zeros", action="store_true", help="errors treat a sigma at zero as known")
    add("--no-supply", action="store_true", help="GMM: use demand's moments alone")
    add("--uncorrelated", action="store_true", help="GMM: demand and cost shocks are uncorrelated")
    switch = argparse.BooleanOptionalAction
    add("--bias-correction", action=switch, help="MLE: default: on, with absorbed effects")
    add("--count-effects", action=switch, help="GMM: in the errors' degrees of freedom")
    add("--cluster", metavar="COLUMN", help="cluster the standard errors by it")
    add("--no-cluster", action="store_true", help="GMM: ignore the clustering_ids")
    add("--bound", **_pairs("NAME=LOW,HIGH", _bounds), help='GMM: as in "sigma[x]=-inf,inf"')
    add("--bootstrap", type=int, metavar="N", help="also give errors from so many refits")
    add("--bootstrap-by", choices=["market", "series"], help="default: market")
    add("--instruments", metavar="F", help='GMM: excluded from demand, as in "z1 + z2"')
    add("--cost-instruments", metavar="F", help="GMM: excluded from the cost equation")
    add("--differentiation", metavar="F", help="GMM: add such instruments in these terms")
    add("--differentiation-version", choices=["local", "quadratic"], help="GMM: default local")
    add("--exogenous-prices", action="store_true", help="GMM: price is its own instrument")
    add("--optimal-instruments", action="store_true", help="GMM: one more step, with them")
    add("--initial-update", action="store_true", help="GMM: efficient weights from the start")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--save", metavar="FILE", help="save the fit, for `blpmle merger` or blpmle.load")
    add("--latex", metavar="FILE", help="write the estimates as a LaTeX table")
    add("--csv", metavar="FILE", help="write each product's cost, markup, elasticity and shocks")
    add("--effects", metavar="FILE", help="write the absorbed effects as CSV")
    add("--mean-tastes", metavar="F", help="recover those of these terms from demand's effects")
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
    add("--screens", action="store_true", help="add HHI, pricing pressure and offsetting savings")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--csv", metavar="FILE", help="write each product's new price and share")


def _add_counterfactual(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a file from `blpmle fit --save`")
    add(
        "--changes",
        metavar="FILE",
        help="a row for each product, in order, with any of the columns firm_ids, costs, remove, "
        "tax, prices and fixed_prices, or new values of the formulas' variables",
    )
    add("--add", metavar="FILE", help="entrants, with the model's columns")
    add("--tax", type=float, metavar="X", help="0.1 taxes every product at 10%%")
    add("--fixed-prices", action="store_true", help="hold every price where it is")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--csv", metavar="FILE", help="write each product's new price, share and profit")
    add("--figure", metavar="FILE", help="draw the effects in a .png, .pdf or .svg file")


def _bounds(text: str) -> object:
    return [_or_text(float)(side) if side.strip() else None for side in text.split(",")]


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
