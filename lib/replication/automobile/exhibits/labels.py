"""What the exhibits call the parameters and the estimators."""

from collections.abc import Iterator

from replication.publishing.formats import number
from replication.publishing.tables import Section

CHARACTERISTICS = {
    "Intercept": "Constant",
    "hpwt": "HP/weight",
    "air": "Air",
    "mpd": "Miles/$",
    "space": "Size",
}
COST_SHIFTERS = {
    "Intercept": "Constant",
    "log(hpwt)": "log HP/weight",
    "air": "Air",
    "log(mpg)": "log MPG",
    "log(space)": "log size",
    "trend": "Trend",
}
GROUPS = {
    "": {"alpha": "Price, α"},
    "Standard deviations of tastes, σ": {f"sigma[{k}]": v for k, v in CHARACTERISTICS.items()},
    "Mean tastes, β": {f"beta[{k}]": v for k, v in CHARACTERISTICS.items()},
    "Log marginal cost, γ": {f"gamma[{k}]": v for k, v in COST_SHIFTERS.items()},
}
SIGMAS = [f"sigma[{name}]" for name in CHARACTERISTICS]
NONLINEAR = ["alpha", *SIGMAS]
SIGMA_HEADS = ["Const.", "HP/wt", "Air", "Miles/$", "Size"]

ESTIMATORS = {
    "mle": "Corrected MLE",
    "mle_published": "Replicated MLE",
    "gmm_ags": "GMM, as AGS",
    "gmm_cg": "GMM, as PyBLP",
    "gmm_optimal": "GMM, optimal instruments",
    "mle_converged": "Corrected MLE, accurate draws",
    "mle_published_converged": "Replicated MLE, accurate draws",
    "printed_blp_1995": "BLP",
    "printed_gmm_ags": "AGS",
    "printed_gmm_optimal": "CG",
}
LIKELIHOODS = {"mle": "Corrected likelihood", "mle_published": "Replicated likelihood"}


def parameter_rows() -> Iterator[Section | tuple[str, str]]:
    """Each parameter's name and label, under its group's heading."""
    for title, labels in GROUPS.items():
        if title:
            yield Section(title)
        yield from labels.items()


def bracketed(std_error: float, decimals: int = 3) -> str:
    """Format a standard error in parentheses."""
    return f"({number(std_error, decimals)})"


def key(parameter: str) -> str:
    """A parameter as in the name of an in-text number: sigma[air] becomes sigma_air."""
    return parameter.lower().replace("[", "_").removesuffix("]")
