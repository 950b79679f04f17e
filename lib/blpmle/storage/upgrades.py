"""Earlier versions of the saved form of a fit. Each step adds what the next version has."""

from itertools import pairwise
from typing import Any

import numpy as np

from blpmle.core.search.status import Status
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
        header["ends"] = [_ending(**end) for end in header["ends"]]


def upgrade_arrays(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    if header["version"] < 3 and (cluster := header["settings"]["cluster"]):
        arrays["error_clusters"] = arrays["market" if cluster == "market" else "clusters"]
    if header["version"] < 4 and "nests" in arrays:  # ρ had zeros for a characteristic and nodes
        arrays["characteristics"] = arrays["characteristics"][:, :-1].copy()
        arrays["nodes"] = arrays["nodes"][:-1]


def _ending(converged: bool, message: str, starts: list[int]) -> list[Any]:
    """A status was kept in words."""
    words = message.removeprefix("in an earlier step, ")
    plain = words.replace("α", "alpha").replace("σ", "sigma").replace("ξ", "xi")
    status = next((each for each in Status if plain.startswith(each.words)), Status.UNSETTLED)
    return [status.name, starts, words != message]
