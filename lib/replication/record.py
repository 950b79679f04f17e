"""Compares a run's result files with the recorded ones. Nothing is computed from the record."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Rule:
    """How one result file is compared. The tolerances allow for another CPU's rounding.

    Attributes:
        keys: the columns that identify a row.
        columns: those that are compared, each with its absolute and relative tolerance.
        allowance: the share of rows that may differ. In a file of thousands of fits, rounding can
            tip a few searches between two optima of nearly equal value.
        optional: whether the file has no rows when its input was not supplied.
        unstable: the estimators whose rows must be there, but may hold any value.
    """

    keys: tuple[str, ...]
    columns: dict[str, tuple[float, float]]
    allowance: float = 0.0
    optional: bool = False
    unstable: tuple[str, ...] = ()


_FIT = ("estimator", "parameter")
_AUTOMOBILE = {"estimate": (5e-4, 0.0), "std_error": (5e-4, 1e-3)}
_SIMULATED = {"estimate": (1e-4, 0.0), "std_error": (1e-4, 0.01), "converged": (0.0, 0.0)}

# The searches from scattered starts and the profiles are left out: which of several local maxima
# such a search reaches is not stable under rounding.
RULES = {
    "automobile.csv": Rule(_FIT, _AUTOMOBILE),
    "automobile_footnote.csv": Rule(_FIT, _AUTOMOBILE),
    # Like the published likelihood, this variant has several maxima, but it starts at none.
    "automobile_slips.csv": Rule(_FIT, _AUTOMOBILE, unstable=("mle_no_log_cost_term",)),
    # On BLP's kind of draws every estimator has many optima, and two CPUs part in 8% of the rows.
    # A change to only some of the sampler's fits can pass under this share too.
    "automobile_draws.csv": Rule(("rule", "draws", "replicate", *_FIT), _AUTOMOBILE, 0.2),
    "automobile_powers.csv": Rule(("power", "parameter"), _AUTOMOBILE),
    "automobile_influence.csv": Rule(("left_out",), {"alpha": (5e-4, 0.0)}),
    # GMM's criterion is so flat here that rounding moves its minimum further.
    "automobile_optimal.csv": Rule(_FIT, dict.fromkeys(_AUTOMOBILE, (1e-3, 1e-3)), optional=True),
    "automobile_diagnostics.csv": Rule(
        ("estimator", "shock", "statistic"), {"value": (1e-3, 1e-3)}
    ),
    "simulation.csv": Rule(("scenario", "replication", *_FIT), _SIMULATED, allowance=0.001),
    "simulation_readings.csv": Rule(
        ("reading", "scenario", "replication", *_FIT), _SIMULATED, 0.005
    ),
    "cereal.csv": Rule(("parameter",), {"estimate": (1e-4, 1e-4), "std_error": (1e-4, 1e-3)}),
    "minivans.csv": Rule(_FIT, {"estimate": (1e-3, 1e-3), "std_error": (1e-3, 1e-3)}),
    "panel_automobiles.csv": Rule(("step", "draws"), {"alpha": (5e-3, 0.0)}),
    # Where tails are nearly normal, df is large and barely determined.
    "panel_simulation.csv": Rule(
        ("economy", "replication", *_FIT), _SIMULATED | {"estimate": (1e-4, 1e-3)}, 0.005
    ),
    "panel_departures.csv": Rule(("economy", "replication", *_FIT), _SIMULATED, 0.005),
    "simulation_likelihood.csv": Rule(
        ("replication", "estimator", "sigma_x"),
        {"log_likelihood": (1e-4, 0.0), "gmm_loss": (1e-3, 1e-4)},
    ),
}


@dataclass(frozen=True)
class Check:
    """The comparison of one file: whether it agrees, and how many of its rows differ."""

    name: str
    agrees: bool
    differing: int
    message: str


def check(output: Path, record: Path) -> list[Check]:
    """Compare a run with the record.

    A full run must have every recorded row. A quick one is compared on the rows that it has.

    Args:
        output: the run's folder.
        record: the record's folder.

    Returns:
        One check for each file, or none if there is no record.
    """
    if not any((record / name).exists() for name in RULES):
        return []
    partial = output.resolve().name == "quick"
    checks = []
    for name, rule in RULES.items():
        if not (record / name).exists():
            checks.append(Check(name, False, 0, "the record lacks this file"))
        elif (output / name).exists():
            ours, theirs = (pd.read_csv(folder / name) for folder in (output, record))
            if not (rule.optional and (ours.empty or theirs.empty)):
                checks.append(_compare(name, ours, theirs, rule, partial))
        elif not partial:
            checks.append(Check(name, False, 0, "the run lacks this file"))
    return checks


def _compare(
    name: str, ours: pd.DataFrame, theirs: pd.DataFrame, rule: Rule, partial: bool
) -> Check:
    keys = list(rule.keys)
    both = ours.merge(
        theirs, "left" if partial else "outer", keys, suffixes=("", "_recorded"), indicator=True
    )
    unmatched = (both["_merge"] != "both").to_numpy()
    differs = unmatched.copy()
    for column, (absolute, relative) in rule.columns.items():
        new = both[column].to_numpy(float)
        old = both[f"{column}_recorded"].to_numpy(float)
        differs |= ~np.isclose(new, old, relative, absolute, equal_nan=True)
    if rule.unstable:
        differs &= unmatched | ~both["estimator"].isin(rule.unstable).to_numpy()
    count = int(differs.sum())
    message = f"{count:,} of {len(both):,} rows differ"
    if count:
        message += f", first {', '.join(map(str, both.loc[differs, keys].iloc[0]))}"
    agrees = len(both) > 0 and not unmatched.any() and count <= rule.allowance * len(both)
    return Check(name, agrees, count, message + (", which is allowed" if agrees and count else ""))
