"""Earlier versions of the saved form of a fit. Each step adds what the next version has."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from blpmle.core.search.status import Status
from blpmle.errors import InputError, listing
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column, read_timeline
from blpmle.inputs.specification import term_of


def upgrade_header(header: dict[str, Any]) -> None:
    model, form, settings = header["model"], header["form"], header["settings"]
    if header["version"] < 2:
        model |= {"likelihood_warnings": [], "line_word": "row"}
        settings |= {"steps": 2, "centre_clusters": False, "fixed": [], "borrowed": False}
        header["result"] |= {"influential": []}
    if header["version"] < 3:
        terms = [
            term_of(name).split(", ")[0] if name.startswith("pi[") else term_of(name)
            for name in model["nonlinear_names"][1:]
        ]
        model |= {"owned": True, "terms": terms, "absorb": {}, "nests": None}
        form |= {"supply": True, "pairs": []}
        cluster = "market" if settings["method"] == "mle" else "clustering_ids"
        settings["cluster"] = cluster if settings["std_errors"] == "clustered" else None
        settings |= {"persistence": False, "shocks": "normal", "bias_correction": False}
        settings |= {"fixed_law": {}, "bounds": {}, "count_effects": False}
        header["result"] |= {"law_boundary": [], "first_stage": {}}
        header |= {"uncorrected": 0, "factors": [0, 0], "variables": {}}
    if header["version"] < 4:
        names, terms, sigmas = model["nonlinear_names"], model["terms"], form["sigmas"]
        model["groups"] = {} if model["nests"] is None else {"nests": model["nests"]}
        terms = [
            "prices",
            *terms[:sigmas],
            *(terms[k - 1] for k, _ in form["pairs"]),
            *terms[sigmas:],
        ]
        ends = pairwise([0, 1, 1 + sigmas, 1 + sigmas + len(form["pairs"]), len(terms), len(names)])
        blocks = zip(("alpha", "sigma", "correlation", "pi", "nests"), ends, strict=True)
        header["blocks"] = [[kind, names[a:b], terms[a:b]] for kind, (a, b) in blocks if b > a]
        settings["law"] = {name: settings[name] for name in ("persistence", "shocks")}
        settings["law_names"] = ["ar[xi]", "ar[u]"] if settings["persistence"] else []
        settings["law_names"] += ["df"] if settings["shocks"] == "student" else []
        settings |= {"known_zeros": not settings["bias_correction"], "uncorrelated": False}
        header["time"], header["law_columns"] = [None], {}
        header["ends"] = [_ending(**end) for end in header["ends"]]
    if header["version"] < 5:
        model["factors"], form["log_output"], settings["exogenous"] = {}, False, []
        header |= {"survey": None, "traits": 0, "data": []}
    if header["version"] < 6:
        # A model of demand alone has an empty table of cost variables. A fit that set the cost
        # side aside has no such table.
        model["cost_side_lost"] = model["cost"] is None and "cost" not in header["variables"]
        header["original"] = None
        model |= {"decimal": None, "headers": []}
    if "law" in settings:
        settings |= settings.pop("law")
        settings["distribution_names"] = settings.pop("law_names")
        settings["fixed_distribution"] = settings.pop("fixed_law")
        settings["uses_other_fit"] = settings.pop("borrowed")


def upgrade_arrays(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    if header["version"] < 3 and (cluster := header["settings"]["cluster"]):
        arrays["error_clusters"] = arrays["market" if cluster == "market" else "clusters"]
    if header["version"] < 4 and "nests" in arrays:  # ρ had zeros for a characteristic and nodes
        arrays["characteristics"] = arrays["characteristics"][:, :-1].copy()
        arrays["nodes"] = arrays["nodes"][:-1]
    if header["version"] < 4:
        column = _time(header, arrays)
        header["time"], arrays["periods"] = [[column.name, *column[2:]]], column.codes[None]


def _time(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Column:
    """A fit with persistence keeps the order that it used, and says so if that was a guess."""
    if "periods" in arrays:
        return Column("periods", arrays["periods"], list(range(arrays["periods"].max() + 1)), True)
    labels = header["model"]["market_ids"]
    stated = labels != ids.encode(labels)[1]
    joined = all(", " in str(label) for label in labels)
    column = Column("market_ids", arrays["market"], labels, stated and not joined)
    if not header["settings"]["persistence"]:
        return column
    plain = stated or all(map(ids.is_numeral, labels))
    order = (
        range(len(labels))
        if plain
        else sorted(range(len(labels)), key=lambda t: _by_spelling(labels[t]))
    )
    used = np.argsort(order)[column.codes]
    with suppress(InputError):
        if np.array_equal(read_timeline([column]).periods, used):
            return column
    header["model"]["warnings"].append(
        f"This fit's persistence follows the markets in the order "
        f"{listing(labels[t] for t in order)}, which may not be that of time. Build the Model "
        "again, and refit it."
    )
    return Column("market_ids", used, [labels[t] for t in order], True)


def _by_spelling(text: str) -> tuple[list[int], list[str], list[int]]:
    names = "january february march april may june july august september october november december"
    calendar = {word: k for k, name in enumerate(names.split()) for word in (name, name[:3])}
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", text)]
    words = re.findall(r"[^\W\d_]+", text.casefold())
    months, years = (
        [calendar[x] for x in words if x in calendar],
        [n for n in numbers if 1800 <= n <= 2200],
    )
    period = (years or numbers[-1:]) + months if months else years
    return period, [word for word in words if word not in calendar], numbers


def _ending(converged: bool, message: str, starts: list[int]) -> list[Any]:
    """A status was kept in words."""
    words = message.removeprefix("in an earlier step, ")
    plain = words.replace("α", "alpha").replace("σ", "sigma").replace("ξ", "xi")
    status = next((each for each in Status if plain.startswith(each.words)), Status.UNSETTLED)
    return [status.name, starts, words != message]
