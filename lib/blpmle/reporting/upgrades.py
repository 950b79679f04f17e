"""Earlier versions of the saved form of a fit."""

from typing import Any


def upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """A header of any earlier version, with what later ones added at its default."""
    if header["version"] < 2:
        header["model"] |= {"likelihood_warnings": [], "line_word": "row"}
        header["settings"] |= {"steps": 2, "centre_clusters": False, "fixed": [], "borrowed": False}
        header["result"] |= {"influential": []}
    if header["version"] < 3:
        sigmas = header["model"]["nonlinear_names"][1 : 1 + header["form"]["sigmas"]]
        terms = [name.removeprefix("sigma[")[:-1] for name in sigmas]
        header["model"] |= {"owned": True, "terms": terms, "absorb": {}, "nests": None}
        header["form"] |= {"system": "logit", "supply": True, "pairs": []}
        settings = header["settings"]
        cluster = "market" if settings["method"] == "mle" else "clustering_ids"
        settings["cluster"] = cluster if settings["std_errors"] == "clustered" else None
        settings |= {"persistence": False, "shocks": "normal", "bias_correction": False}
        settings |= {"fixed_law": {}, "bounds": {}, "count_effects": False}
        header["result"] |= {"law_boundary": [], "first_stage": {}}
        header |= {"uncorrected": 0, "factors": [0, 0], "variables": {}}
    return header
