"""Whether one fit's model is a special case of another's, and by how many restrictions.

The smaller model is taken to hold at zero each parameter that it lacks. For Student's degrees of
freedom, zero stands for the inverse, which gives the normal distribution. A scale on markups that
is not estimated counts as a parameter that is fixed at its given value.
"""

from itertools import compress

import numpy as np

from blpmle.core.layout import Codes, Sample, crossed, is_within
from blpmle.core.layout.form import MARKUP_SCALE
from blpmle.errors import InputError, listing
from blpmle.inference.likelihood_ratios import bounded_by_zero
from blpmle.inference.maxima import Maximum
from blpmle.inputs.formulas import rank
from blpmle.inputs.specification import Specification
from blpmle.shocks import components_of
from blpmle.shocks.persistence import series_and_periods

# Two models' characteristics are the same data if they agree to this relative tolerance.
SAME_DATA_TOLERANCE = 1e-12

# A model's θ and then the parameters of its shocks' distribution, by name. The value is that at
# which the parameter is fixed, or None if it is estimated.
FixedValues = dict[str, float | None]


class NotNestedError(InputError):
    """Neither of two models is a special case of the other."""


def count_restrictions(large: Maximum, small: Maximum) -> tuple[int, int]:
    """Check that one model is a special case of another, and count what it restricts.

    Args:
        large: The fit that has at least as many parameters as the other.
        small: The other fit, of the same rows.

    Returns:
        The number of restrictions, and how many of them put a parameter on its boundary.

    Raises:
        NotNestedError: If the smaller model is no special case, or is the same model. The message
            names the difference.
    """
    in_large = _fixed_values(large)
    in_small = _fixed_values(small)
    if "rho" in in_small and "rho" not in in_large and "nests" in large.spec.sample.groups:
        # One ρ for all the nests is the special case in which each nest's own ρ has that value.
        form = large.spec.form
        in_small |= dict.fromkeys(form.names[form.place("nests")], in_small.pop("rho"))

    unmatched = [name for name in in_small if name not in in_large]
    unmatched += _tastes_for_other_data(large.spec.sample, in_large, small.spec.sample, in_small)
    unmatched += _unspanned_regressors(large.spec, small.spec)
    only_in_small = [name for name in unmatched if name not in (*in_large, *large.spec.names)]
    if only_in_small:
        raise NotNestedError(f"The models are not nested: only one has {listing(only_in_small)}.")

    under_null = {name: in_small.get(name, 0.0) for name in in_large}
    differences = _structural_differences(large, small, "kappa" in in_small)
    held_elsewhere = [
        name for name, value in in_large.items() if value is not None and under_null[name] != value
    ]
    if MARKUP_SCALE in held_elsewhere:
        differences.append("`markup_scale`")
    elif held_elsewhere:
        differences.append("`fixed`")
    differences += [f"the data behind {name}" for name in dict.fromkeys(unmatched)]
    if differences:
        raise NotNestedError(f"The models are not nested: they differ in {listing(differences)}.")

    count = large.parameter_count - small.parameter_count
    if count == 0:
        raise NotNestedError("The models have the same parameters, so there is nothing to test.")
    on_boundary = [
        name
        for name in _with_boundary_at_zero(large, list(in_large), small.spec)
        if in_large[name] is None and under_null[name] == 0
    ]
    return count, len(on_boundary)


def _fixed_values(maximum: Maximum) -> FixedValues:
    """A diagonal entry of a Cholesky factor is named as the plain σ is, so that the two match."""
    form = maximum.spec.form
    settings = maximum.result.settings
    names = list(form.names)
    names[form.place("sigma")] = [f"sigma[{term}]" for term in form.random]
    values: FixedValues = dict.fromkeys(names)
    for position in settings.fixed:
        values[names[position]] = maximum.result.theta[position]
    for name in settings.distribution_names:
        values[name] = settings.fixed_distribution.get(name)
    values.setdefault(MARKUP_SCALE, form.markup_scale)
    return values


def _tastes_for_other_data(
    large: Sample, in_large: FixedValues, small: Sample, in_small: FixedValues
) -> list[str]:
    """Name the tastes that both models have, but for characteristics whose values differ."""
    # The tastes come first in θ, and each has a column of characteristics.
    large_columns = dict(zip(in_large, large.characteristics.T, strict=False))
    return [
        name
        for name, column in zip(in_small, small.characteristics.T, strict=False)
        if name in large_columns
        and not np.allclose(column, large_columns[name], rtol=SAME_DATA_TOLERANCE, atol=0)
    ]


def _unspanned_regressors(large: Specification, small: Specification) -> list[str]:
    """Name the smaller model's β and γ whose regressors the larger model cannot reproduce."""
    demand_effects, cost_effects = large.sample.effects
    equations = [
        (small.demand_names, small.sample.demand, large.sample.demand, demand_effects),
        (small.cost_names, small.sample.cost, large.sample.cost, cost_effects),
    ]
    unspanned = []
    for names, small_regressors, large_regressors, effects in equations:
        basis = effects.remainder(large_regressors)
        columns = effects.remainder(small_regressors)
        if not rank.spans(basis, columns):
            unspanned += [
                name for k, name in enumerate(names) if not rank.spans(basis, columns[:, [k]])
            ]
    return unspanned


def _structural_differences(large: Maximum, small: Maximum, has_conduct: bool) -> list[str]:
    """Name the differences that no value of the larger model's parameters can remove.

    `has_conduct` says whether the smaller model has the parameter κ.
    """
    outer = large.spec.sample
    inner = small.spec.sample
    differences = []
    if outer.form.log_costs != inner.form.log_costs:
        differences.append("`log_costs`")
    if outer.form.log_price != inner.form.log_price:
        differences.append("whether price is in logs")
    if outer.form.expenditure != inner.form.expenditure:
        differences.append("`expenditure`")
    price_coefficient_varies = inner.form.on_price.sum() > 1
    if price_coefficient_varies and outer.form.lognormal != inner.form.lognormal:
        differences.append("`lognormal_price`")
    if large.spec.income != small.spec.income:
        differences.append("`income`")
    if not _same_owners(outer, inner):
        differences.append("ownership")
    for option, codes in inner.groups.items():
        if not _same_groups_in_markets(outer.market, outer.groups.get(option), codes):
            differences.append(f"`{option}`")
    if has_conduct and not np.array_equal(
        outer.groups.get("conduct", ()), inner.groups.get("conduct", ())
    ):
        differences.append("who coordinates")
    equations = zip(outer.effects, inner.effects, strict=True)
    if any(fewer.outside_of(more) for more, fewer in equations):
        differences.append("`absorb`")
    both_persist = large.result.settings.persistence and small.result.settings.persistence
    if both_persist and not _same_series(large.spec, small.spec):
        differences.append("`series`")
    return differences


def _with_boundary_at_zero(large: Maximum, names: list[str], small: Specification) -> list[str]:
    """Name the larger model's parameters that are on their boundary when they are left out."""
    bounded = list(compress(names, bounded_by_zero(large.spec.form)))
    if "nests" in small.sample.groups and "rho[subnests]" in bounded:
        # Without subnests, their ρ equals that of the nests, which is no boundary.
        bounded.remove("rho[subnests]")
    for component in components_of(large.spec, large.result.settings):
        if component.null_at_bound:
            bounded += component.names
    return bounded


def _same_partition(first: Codes, second: Codes) -> bool:
    return is_within(first, second) and is_within(second, first)


def _same_groups_in_markets(market: Codes, first: Codes | None, second: Codes) -> bool:
    if first is None:
        return False
    return _same_partition(crossed([market, first]), crossed([market, second]))


def _same_series(first: Specification, second: Specification) -> bool:
    first_series, first_periods = series_and_periods(first)
    second_series, second_periods = series_and_periods(second)
    same_periods = np.array_equal(first_periods, second_periods)
    return same_periods and _same_partition(first_series, second_series)


def _same_owners(first: Sample, second: Sample) -> bool:
    return all(
        np.array_equal(first.owners(market, rows), second.owners(market, rows))
        for market, rows in enumerate(first.market_rows())
    )
