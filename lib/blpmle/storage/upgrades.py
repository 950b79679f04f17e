"""Bringing a saved fit of an earlier version up to the present one.

Each step turns the header of one version into that of the next. The steps describe files that
exist, so they spell out every key and phrase, and do not follow changes in the library.
"""

from itertools import pairwise
from typing import Any

from blpmle.inputs.specification import term_of
from blpmle.storage import notices
from blpmle.storage.fields import Header
from blpmle.storage.members import Arrays
from blpmle.storage.old_periods import periods_before_version_4

# Before version 4, how a search ended was kept in words. These are the words that each status began
# with.
STATUS_BY_WORDS = {
    "converged": "CONVERGED",
    "no feasible point was found from this start": "INFEASIBLE",
    "the search ended next to infeasible points": "AT_EDGE",
    "the search was given up": "LEFT_BEHIND",
    "alpha fell to zero": "NO_ALPHA",
    "alpha ran off towards infinity": "RUNAWAY",
    "the search ran to a pole of the likelihood": "AT_POLE",
    "the objective is flat or curves the wrong way": "FLAT",
    "the gradient is not zero": "SLOPING",
    "the search stopped at a kink": "AT_KINK",
    "the moments' covariance is singular": "NO_WEIGHTS",
    "the first start is infeasible": "NO_FIRST_WEIGHTS",
    "optimal instruments need an equilibrium": "NO_INSTRUMENTS",
    "the bias correction has no value at the uncorrected estimate": "ROOT_INFEASIBLE",
    "the bias correction ended next to infeasible points": "ROOT_AT_EDGE",
    "the bias correction took alpha to zero": "ROOT_NO_ALPHA",
    "the bias correction took alpha towards infinity": "ROOT_RUNAWAY",
    "the bias correction found only a root that is flat or unstable": "ROOT_FLAT",
    "the bias correction has no value with a sigma at zero": "ROOT_NO_ZERO",
    "the bias correction did not settle": "ROOT_UNSETTLED",
}

# The keys of the header's "model" and "form" in version 5. Earlier versions have others too, which
# the reader would refuse as unknown.
KEYS_OF_VERSION_5 = {
    "model": {
        *("demand_names", "cost_names", "market_ids", "firm_ids", "product_ids"),
        *("demand", "cost", "random", "demographics", "income", "columns", "absorb"),
        *("node_source", "line_word", "owned", "groups", "factors"),
        *("warnings", "likelihood_warnings"),
    },
    "form": {"lognormal", "log_costs", "supply", "log_output"},
}


def upgrade_header(header: Header) -> None:
    """Change a header in place into one of the present version. Its "version" stays as it was."""
    steps = [_to_version_2, _to_version_3, _to_version_4, _to_version_5, _to_version_6]
    for version, step in enumerate(steps, start=2):
        if header["version"] < version:
            step(header)


def upgrade_arrays(header: Header, arrays: Arrays) -> None:
    """Change the arrays in place, and complete the upgraded header with what depends on them."""
    version = header["version"]
    cluster = header["settings"]["cluster"]
    if version < 3 and cluster is not None:
        arrays["error_clusters"] = arrays["market" if cluster == "market" else "clusters"]
    if version < 4 and "nests" in arrays:
        # ρ had a characteristic and a row of nodes, both of zeros.
        arrays["characteristics"] = arrays["characteristics"][:, :-1].copy()
        arrays["nodes"] = arrays["nodes"][:-1]
    if version < 4:
        column, warnings = periods_before_version_4(header, arrays)
        header["time"] = [[column.name, column.labels, column.ordered]]
        header["model"]["warnings"] += notices.describe(warnings)
        arrays["periods"] = column.codes[None]
    if version < 6 and not header["variance_names"]:
        arrays.pop("law_columns", None)  # it was stored even if it was empty


def _to_version_2(header: Header) -> None:
    """Version 2 added fixed parameters, GMM's choice of steps, and influential rows."""
    header["model"] |= {"likelihood_warnings": [], "line_word": "row"}
    header["settings"] |= {"steps": 2, "centre_clusters": False, "fixed": [], "borrowed": False}
    header["result"] |= {"influential": []}


def _to_version_3(header: Header) -> None:
    """Version 3 added demand alone, nests, absorbed effects and other distributions of shocks."""
    model = header["model"]
    terms = [_characteristic(name) for name in model["nonlinear_names"][1:]]
    model |= {"owned": True, "terms": terms, "absorb": {}, "nests": None}
    header["form"] |= {"supply": True, "pairs": []}

    settings = header["settings"]
    usual_cluster = {"mle": "market", "gmm": "clustering_ids"}[settings["method"]]
    settings |= {
        "cluster": usual_cluster if settings["std_errors"] == "clustered" else None,
        "persistence": False,
        "shocks": "normal",
        "bias_correction": False,
        "fixed_law": {},
        "bounds": {},
        "count_effects": False,
    }
    header["result"] |= {"law_boundary": [], "first_stage": {}}
    header |= {"uncorrected": 0, "factors": [0, 0], "variables": {}}


def _characteristic(parameter: str) -> str:
    """The x of sigma[x], or of pi[x, age]."""
    term = term_of(parameter)
    return term.split(", ")[0] if parameter.startswith("pi[") else term


def _to_version_4(header: Header) -> None:
    """Version 4 arranged θ in blocks, named each status, and added the importance sampler."""
    model = header["model"]
    model["groups"] = {} if model["nests"] is None else {"nests": model["nests"]}
    header["blocks"] = _blocks(model["nonlinear_names"], model["terms"], header["form"])

    settings = header["settings"]
    settings["law"] = {"persistence": settings["persistence"], "shocks": settings["shocks"]}
    settings["law_names"] = []
    if settings["persistence"]:
        settings["law_names"] += ["ar[xi]", "ar[u]"]
    if settings["shocks"] == "student":
        settings["law_names"] += ["df"]
    settings |= {"known_zeros": not settings["bias_correction"], "uncorrelated": False}

    # There is one column of periods, which `upgrade_arrays` describes.
    header |= {"time": [None], "law_columns": {}}
    header["ends"] = [_end(end["message"], end["starts"]) for end in header["ends"]]


def _blocks(names: list[str], tastes: list[str], form: Header) -> list[list[Any]]:
    """The kind, names and characteristics of each block of θ.

    Args:
        names: the names of θ, in the order α, σ, correlations, π and ρ.
        tastes: the characteristic of each σ and π.
        form: the header's "form". Its "sigmas" counts the σ, and its "pairs" gives the row and
            column of each correlation, as positions in θ.
    """
    sigmas = form["sigmas"]
    of_correlations = [tastes[row - 1] for row, _ in form["pairs"]]
    terms = ["prices", *tastes[:sigmas], *of_correlations, *tastes[sigmas:]]
    kinds = ["alpha", "sigma", "correlation", "pi", "nests"]
    boundaries = [0, 1, 1 + sigmas, 1 + sigmas + len(of_correlations), len(terms), len(names)]
    return [
        [kind, names[first:last], terms[first:last]]
        for kind, (first, last) in zip(kinds, pairwise(boundaries), strict=True)
        if last > first
    ]


def _end(message: str, starts: list[int]) -> list[Any]:
    """An end's status, its starts, and whether the status is that of an earlier step."""
    words = message.removeprefix("in an earlier step, ")
    spelt_out = words.replace("α", "alpha").replace("σ", "sigma").replace("ξ", "xi")
    matches = (status for start, status in STATUS_BY_WORDS.items() if spelt_out.startswith(start))
    return [next(matches, "UNSETTLED"), starts, words != message]


def _to_version_5(header: Header) -> None:
    """Version 5 added surveys, output in costs, exogenous prices and the names of effects."""
    header["model"]["factors"] = {}
    header["form"]["log_output"] = False
    header["settings"]["exogenous"] = []
    header |= {"survey": None, "traits": 0, "data": []}


def _to_version_6(header: Header) -> None:
    """Version 6 added the model as it was built, its options, and the codes of warnings."""
    for entry, keys in KEYS_OF_VERSION_5.items():
        header[entry] = {key: value for key, value in header[entry].items() if key in keys}

    model = header["model"]
    # A model of demand alone has an empty table of cost variables. A fit that set the cost side
    # aside has no such table.
    model["cost_side_lost"] = model["cost"] is None and "cost" not in header["variables"]
    model |= {"decimal": None, "headers": []}
    header["options"] = _model_options(header)
    header["original"] = None
    header.setdefault("population", None)

    result = header["result"]
    for entries, key in [(model, "warnings"), (model, "likelihood_warnings"), (result, "warnings")]:
        entries[key] = notices.describe(map(notices.without_code, entries[key]))

    settings = header["settings"]
    settings |= settings.pop("law")
    settings["distribution_names"] = settings.pop("law_names")
    settings["fixed_distribution"] = settings.pop("fixed_law")
    settings["uses_other_fit"] = settings.pop("borrowed")
    header["variance_names"] = header.pop("law_columns").get("variance", [])


def _model_options(header: Header) -> Header:
    """The options that state the model of a header of version 5."""
    model = header["model"]
    groups = model["groups"]
    blocks = {kind: names for kind, names, _ in header["blocks"]}
    kept = "demand", "cost", "random", "income", "demographics", "absorb", "columns"
    return {
        **{key: model[key] for key in kept},
        "log_costs": header["form"]["log_costs"],
        "lognormal_price": header["form"]["lognormal"],
        "correlated": "correlation" in blocks,
        "nests": groups.get("nests"),
        "subnests": groups.get("subnests"),
        "rho_by_nest": blocks.get("nests", ["rho"]) != ["rho"],
        "conduct": groups.get("conduct", "conduct" in blocks),
    }
