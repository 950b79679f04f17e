"""The bias and coverage of the corrected likelihood, in designs that the paper's study leaves
out."""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

import blpmle

DATA_SETS = 200
LASTING = {"ar[xi]": 0.6, "ar[u]": 0.6}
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
        "parameters": LASTING,
    },
}


def coverage() -> Iterator[str]:
    """Default fits, from the default starts."""
    for name, design in DESIGNS.items():
        with warnings.catch_warnings(action="ignore"):
            rows = [row for seed in range(DATA_SETS) for row in _errors(design, seed)]
        for (corrected, parameter), found in pd.DataFrame(rows).groupby(["corrected", "parameter"]):
            covered = (found["error"].abs() < 1.96 * found["std_error"]).mean()
            yield (
                f"{name}, {'corrected' if corrected else 'plain'}, {parameter}: bias "
                f"{found['error'].mean() / found['std_error'].mean():+.2f} standard errors, "
                f"coverage {covered:.1%}, {DATA_SETS - len(found)} failed"
            )


def _errors(design: dict[str, Any], seed: int) -> Iterator[dict[str, Any]]:
    table, lasting = blpmle.simulate(**design, seed=seed), "parameters" in design
    options = {"absorb": design["effects"], "log_costs": "log_costs" in design}
    model = blpmle.Model(table, "x + prices", "x + w", "0 + x", **options)
    for corrected in (False, True):
        fit = model.fit_mle(persistence=lasting, bias_correction=corrected, progress=False)
        for name in ["alpha", "sigma[x]", *["ar[xi]"] * lasting] if fit.converged else []:
            error = fit.estimates[name] - table.attrs["parameters"][name]
            yield {
                "corrected": corrected,
                "parameter": name,
                "error": error,
                "std_error": fit.std_errors[name],
            }
