"""Whether one fit's model is a special case of another's."""

from itertools import compress

import numpy as np

from blpmle.core.layout import Codes, Sample, crossed, is_within
from blpmle.errors import InputError, listing
from blpmle.inference.likelihood_ratios import bounded_by_zero
from blpmle.inputs.formulas import rank
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks import parts_of
from blpmle.shocks.persistence import tracks


class NotNestedError(InputError):
    pass


def estimated(spec: Specification, result: Result) -> int:
    """The number of free parameters, apart from Σ."""
    effects = sum(each.count for each in spec.sample.effects)
    return len(result.parameters) - len(result.fixed_names(spec)) + effects


def restrictions(
    large: Specification, large_result: Result, small: Specification, small_result: Result
) -> tuple[int, int]:
    """How many parameters the smaller model holds, and how many of those on a boundary."""
    a, b = large.sample, small.sample
    outer, inner = _nonlinear(large, large_result), _nonlinear(small, small_result)
    if "rho" in inner and "rho" not in outer and "nests" in a.groups:  # each nest's is the one ρ
        inner |= dict.fromkeys(a.form.names[a.form.place("nests")], inner.pop("rho"))
    columns = dict(zip(outer, a.characteristics.T, strict=False))
    unspanned = [name for name in inner if name not in outer] + [
        name
        for name, column in zip(inner, b.characteristics.T, strict=False)
        if name in columns and not np.allclose(column, columns[name], rtol=1e-12, atol=0)
    ]
    sides = (small.demand_names, b.demand, a.demand), (small.cost_names, b.cost, a.cost)
    for (names, theirs, ours), effects in zip(sides, a.effects, strict=True):
        basis, left = effects.remainder(ours), effects.remainder(theirs)
        if not rank.spans(basis, left):
            unspanned += [n for k, n in enumerate(names) if not rank.spans(basis, left[:, [k]])]
    if extra := [name for name in unspanned if name not in (*outer, *large.names)]:
        raise NotNestedError(f"The models are not nested: only one has {listing(extra)}.")

    # An absent parameter is at zero; for df, that stands for its inverse.
    held = {name: inner.get(name, 0.0) for name in outer}
    differences = {
        "`log_costs`": a.form.log_costs != b.form.log_costs,
        "`lognormal_price`": b.form.on_price.sum() > 1 and a.form.lognormal != b.form.lognormal,
        "`income`": large.income != small.income,
        "ownership": not _same_owners(a, b),
        **{f"`{k}`": not _same_groups(a.market, a.groups.get(k), x) for k, x in b.groups.items()},
        "who coordinates": "kappa" in inner
        and not np.array_equal(a.groups.get("conduct", ()), b.groups.get("conduct", ())),
        "`absorb`": any(y.outside_of(x) for x, y in zip(a.effects, b.effects, strict=True)),
        "`series`": all(x.settings.persistence for x in (large_result, small_result))
        and not _same_series(large, small),
        "`fixed`": any(x is not None and held[name] != x for name, x in outer.items()),
        **{f"the data behind {name}": True for name in unspanned},
    }
    count = estimated(large, large_result) - estimated(small, small_result)
    if differing := [name for name, differs in differences.items() if differs]:
        raise NotNestedError(f"The models are not nested: they differ in {listing(differing)}.")
    if count == 0:
        raise NotNestedError("The models have the same parameters, so there is nothing to test.")
    bounded = list(compress(outer, bounded_by_zero(a.form)))
    if "nests" in b.groups and "rho[subnests]" in bounded:  # it is then held at the nests' ρ
        bounded.remove("rho[subnests]")
    parts = parts_of(large, large_result.settings.law)
    bounded += [name for part in parts if part.null_at_bound for name in part.names]
    return count, sum(outer.get(name, 0) is None and held[name] == 0 for name in bounded)


def _nonlinear(spec: Specification, result: Result) -> dict[str, float | None]:
    """θ and then the law, with the values of those that are fixed. A σ has its plain name."""
    names, settings = list(spec.form.names), result.settings
    names[spec.form.place("sigma")] = (f"sigma[{term}]" for term in spec.form.random)
    values = {n: result.theta[k] if k in settings.fixed else None for k, n in enumerate(names)}
    return values | {name: settings.fixed_law.get(name) for name in settings.law_names}


def _same_groups(market: Codes, first: Codes | None, second: Codes | None) -> bool:
    if first is None or second is None:
        return False
    first, second = crossed([market, first]), crossed([market, second])
    return is_within(first, second) and is_within(second, first)


def _same_series(a: Specification, b: Specification) -> bool:
    (ours, now), (theirs, then) = tracks(a), tracks(b)
    return _same_groups(0 * ours, ours, theirs) and np.array_equal(now, then)


def _same_owners(a: Sample, b: Sample) -> bool:
    return all(np.array_equal(a.owners(*m), b.owners(*m)) for m in enumerate(a.market_rows()))
