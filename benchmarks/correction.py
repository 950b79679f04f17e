"""The bias and coverage of the corrected likelihood, in designs that the paper leaves out."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

import blpmle

# The number of simulated data sets in each design.
DATA_SETS = 200

# A 95% interval reaches this many standard errors to each side.
CRITICAL_VALUE = 1.96

# The autocorrelations of the shocks, in the design where they persist.
PERSISTENT = {"ar[xi]": 0.6, "ar[u]": 0.6}

# The arguments of `simulate`.
DESIGNS: dict[str, dict[str, Any]] = {
    "firm × market effects": {
        "markets": 60,
        "firms": 3,
        "products": 5,
        "effects": "market_ids:firm_ids",
    },
    "market effects, log costs": {
        "markets": 100,
        "firms": 3,
        "effects": "market_ids",
        "log_costs": True,
    },
    "product effects, persistence": {
        "markets": 10,
        "firms": 12,
        "effects": "product_ids",
        "parameters": PERSISTENT,
    },
}


def coverage() -> Iterator[str]:
    """Report the bias and coverage of default fits in each design, with and without correction."""
    for name, design in DESIGNS.items():
        with warnings.catch_warnings(action="ignore"):
            rows = [row for seed in range(DATA_SETS) for row in _errors(design, seed)]
        for (corrected, parameter), fits in pd.DataFrame(rows).groupby(["corrected", "parameter"]):
            bias = fits["error"].mean() / fits["std_error"].mean()
            covered = (fits["error"].abs() < CRITICAL_VALUE * fits["std_error"]).mean()
            yield (
                f"{name}, {'corrected' if corrected else 'plain'}, {parameter}: bias "
                f"{bias:+.2f} standard errors, coverage {covered:.1%}, "
                f"{DATA_SETS - len(fits)} failed"
            )


def _errors(design: dict[str, Any], seed: int) -> Iterator[dict[str, Any]]:
    """Give a row for each parameter of each converged fit on one simulated data set."""
    table = blpmle.simulate(**design, seed=seed)
    options = {"absorb": design["effects"], "log_costs": "log_costs" in design}
    model = blpmle.Model(table, "x + prices", "x + w", "0 + x", **options)
    persistence = "parameters" in design
    names = ["alpha", "sigma[x]"]
    if persistence:
        names.append("ar[xi]")

    for corrected in (False, True):
        fit = model.fit_mle(persistence=persistence, bias_correction=corrected, progress=False)
        if not fit.converged:
            continue
        for name in names:
            yield {
                "corrected": corrected,
                "parameter": name,
                "error": fit.estimates[name] - table.attrs["parameters"][name],
                "std_error": fit.std_errors[name],
            }
