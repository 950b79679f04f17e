"""The likelihood that a model and its settings ask for, and the checks on that choice."""

from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout.effects import is_within
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Sample
from blpmle.core.panels.law import LEAST_DF, LEAST_DF_WITH_EFFECTS, PanelLaw
from blpmle.core.panels.process import HIGHEST_AR, HIGHEST_DF, Process, Series
from blpmle.errors import InputError
from blpmle.estimation.options import LAW, by_name
from blpmle.estimation.result import Settings
from blpmle.inputs import Specification
from blpmle.inputs.building.groups import crossed
from blpmle.inputs.reading.messages import listing

FEWEST_STEPS = 10  # rows that follow another of their series
SHORT_SERIES = 4  # with an effect for each series, their mean length must reach this


def panel_for(sample: Sample, settings: Settings) -> Panel:
    return Panel([sample], cast(Literal["newton", "squarem"], settings.inversion))


def likelihood_for(spec: Specification, settings: Settings, kind: type[Likelihood]) -> Likelihood:
    likelihood = kind(panel_for(spec.sample, settings))
    if settings.law_names or any(spec.sample.effects):
        if likelihood.has_own_residuals:
            raise InputError(
                f"The likelihood {settings.estimator} has its own step for the linear parameters, "
                "so it cannot be used with `absorb`, `persistence` or Student's `shocks`."
            )
        series = _series(spec) if settings.persistence else None
        process = Process(len(spec.index), series, settings.shocks == "student")
        fixed = np.array([settings.fixed_law.get(name, np.nan) for name in settings.law_names])
        likelihood.law = PanelLaw(likelihood.panel, likelihood.projection, process, fixed)
    return likelihood


def split_fixed(
    spec: Specification, fixed: Any, names: list[str]
) -> tuple[dict[str, Any], dict[str, float]]:
    """The values for θ, and those for the law's parameters, which have the given names."""
    given = by_name({} if fixed is None else fixed, "fixed")
    least = LEAST_DF_WITH_EFFECTS if any(spec.sample.effects) else LEAST_DF
    law = {name: given.pop(name) for name in LAW if name in given}
    for name, value in law.items():
        if name not in names:
            option = "shocks='student'" if name == "df" else "persistence=True"
            raise InputError(f"`fixed` names {name}, which only fit_mle with {option} has.")
        lower, upper = (least, HIGHEST_DF) if name == "df" else (-HIGHEST_AR, HIGHEST_AR)
        if not isinstance(value, Real) or not lower <= float(value) <= upper:
            raise InputError(
                f"`fixed` must give {name} a number from {lower:g} to {upper:g}, not {value!r}."
            )
    return given, {name: float(value) for name, value in law.items()}


def has_series_effects(spec: Specification) -> bool:
    """Whether some factor is about as fine as the series, and constant along each."""
    series = spec.series_codes()
    return series is not None and any(
        is_within(series, codes) and 2 * (codes.max() + 1) > series.max() + 1
        for effects in spec.sample.effects
        for codes in effects.factors
    )


def _series(spec: Specification) -> Series:
    series, periods = spec.series_codes(), spec.period_codes()
    if series is None:
        raise InputError(
            "`persistence` needs to follow each product through time. Give the Model a `series` "
            "column, or product_ids."
        )
    cells = crossed([series, periods])
    if (repeated := np.bincount(cells) > 1).any():
        pairs = (np.flatnonzero(cells == cell)[:2] for cell in np.flatnonzero(repeated)[:2])
        places = "; ".join(" and ".join(map(spec.cite, rows)) for rows in pairs)
        raise InputError(
            f"A series can have one row in a period, and {repeated.sum():,} periods of a series "
            f"have more, as in {places}. Give `series` a list of columns that tell them apart, "
            "such as the product and the region. If none does, number the twins, with "
            "products['twin'] = products.groupby([your series, your periods]).cumcount(), and add "
            "'twin' to that list."
        )
    found = Series.of(series, periods)
    if (steps := np.count_nonzero(found.gaps)) < FEWEST_STEPS:
        raise InputError(
            f"`persistence` needs products that recur, and only {steps} rows follow another of "
            "their series. Give the Model a `series` column that is the same in every period."
        )
    if has_series_effects(spec) and (length := len(series) / (series.max() + 1)) < SHORT_SERIES:
        raise InputError(
            f"The series have {length:.1f} rows on average, which is too few to tell `persistence` "
            f"from an effect for each of them ({listing(dict.fromkeys(spec.absorb.values()))}); "
            f"that needs {SHORT_SERIES}. Absorb coarser groups, or leave out `persistence`."
        )
    return found
