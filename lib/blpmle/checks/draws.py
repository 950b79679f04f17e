"""How far other draws or finer nodes would move each estimate, and whether that matters."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from blpmle.checks.case import LARGE_SHIFT, Case, Findings, amount
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import ALPHA, Array, Sample
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws import errors
from blpmle.draws.finer import finer_nodes
from blpmle.draws.newton import moves, on
from blpmle.draws.reweighting import by_reweighting, disturbances
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

NEGLIGIBLE = 0.15  # standard errors, where a warning needs a half
MANY_MARKETS = 16  # over which one more set of draws measures an error that is negligible
SIGNIFICANT = 4.0  # for twice a gain in log-likelihood
CENTRED = 1e-3  # a mean of the tastes that is too small to press a σ to zero
SCREENED = 2_000_000  # the most rows × nodes for which `_gap` saves time
LARGE_MARKUP_CHANGE = 0.25  # where markups are so unsettled, one Newton step can mislead

SAMPLER = (
    "give `agents` the population, without nodes, and pass "
    "integration=blpmle.integration.importance()."
)
LOWER_BOUND = f"That is a lower bound, since it misses those never drawn. Instead, {SAMPLER}"


class Measured(NamedTuple):
    errors: Array | Callable[[], Array]
    cause: str = ""
    advice: str = ""
    effect: str | None = None  # a change that the errors do not show


def simulation_errors(case: Case) -> Findings:
    if not case.estimate.best.converged or np.isnan(case.result.std_errors).all():
        return
    spec, sample = case.spec, case.spec.sample
    if spec.population is None:
        found = _measured(case, sample.most_consumers)
        yield (result := replace(case.result, simulation=found.errors))
        yield from dependence(spec, result, *found[1:])
        return
    # The sampler gives its own warning, since it can refit first.
    counts = (1, 3) if len(sample.nodes) >= MANY_MARKETS else (3,)
    for spread in errors.by_scrambling(case.estimate, sample, spec.population, counts):
        if _largest_ratio(case, spread) < NEGLIGIBLE:
            break
    gap = errors.by_more_draws(case.estimate, sample, spec.population)
    yield replace(case.result, simulation=np.maximum(spread, gap))


def dependence(
    spec: Specification, result: Result, cause: str, advice: str, effect: str | None = None
) -> Iterator[str]:
    """The warning, if the result's simulation errors or some other effect call for it."""
    ratios = result.simulation_ratios
    if np.isinf(ratios.max()):
        effect = "make this estimate infeasible"
    elif ratios.max() >= LARGE_SHIFT:
        k = ALPHA if ratios[ALPHA] >= LARGE_SHIFT else int(ratios.argmax())
        effect = f"move {result.names(spec)[k]} by {amount(ratios[k])}"
    if effect:
        yield f"The estimates depend on {cause} would {effect}. {advice}"


def _measured(case: Case, size: int) -> Measured:
    spec, estimate, sample = case.spec, case.estimate, case.spec.sample
    finer = finer_nodes(sample, False) if _looks_normal(sample) else ""
    by_taste = bool(spec.form.random) and isinstance(finer, str)
    sampled = by_taste or spec.node_source != "rule"
    changes = disturbances(sample, by_taste) if sampled else []
    nodes = Measured(np.zeros(len(estimate.parameters)))
    if isinstance(finer, Sample):
        nodes = _on_finer_nodes(case, finer, size, may_wait=not changes)
    if not changes or callable(nodes.errors):
        return nodes
    both = np.hypot(nodes.errors, by_reweighting(estimate, sample, changes))
    if nodes.effect or _largest_ratio(case, nodes.errors) >= LARGE_SHIFT:
        return nodes._replace(errors=both)
    return Measured(both, f"the draws: others in place of these {size:,}", LOWER_BOUND)


def _largest_ratio(case: Case, found: Array) -> float:
    return float(replace(case.result, simulation=found).simulation_ratios.max())


def _on_finer_nodes(case: Case, finer: Sample, size: int, may_wait: bool) -> Measured:
    estimate, sample = case.estimate, case.spec.sample
    raised = _raised(sample, case.result.theta)
    if may_wait and raised is None and _gap(sample, finer, estimate.best.point) < NEGLIGIBLE:
        return Measured(partial(errors.by_finer_rule, estimate, finer))
    advice = "Raise `integration` until they settle."
    if case.spec.node_source == "agents":
        advice = f"Give more agents until they settle, or {SAMPLER}"
    point = on(estimate, finer)
    return Measured(
        np.abs(moves(estimate, [point])[0]),
        f"the integration nodes: {finer.most_consumers:,} in place of {size:,}",
        advice,
        _effect(estimate, finer, point, raised),
    )


def _raised(sample: Sample, theta: Array) -> Array | None:
    """Draws that do not average zero add noise in proportion to σ, and can press it to zero, where
    no nodes matter. So such a σ is also tried at a moderate value."""
    units, sigmas = natural_units(sample), sample.form.mask("sigma")
    low, place = sigmas & (np.abs(theta) < 0.1 * units), sample.form.place("sigma")
    centred = np.abs(sample.nodes[0][place] @ sample.weights[0]).max() < CENTRED
    return None if centred or not low.any() else np.where(low, units / 2, theta)


def _effect(estimate: Estimate, finer: Sample, moved: Point, raised: Array | None) -> str | None:
    """What finer nodes change that one Newton step does not show."""
    gain = 0.0 if raised is None else moved.value - on(estimate, finer, raised).value
    # The GMM criterion is on the scale of twice a log-likelihood.
    if gain * (1 + estimate.objective.jacobian) > SIGNIFICANT:
        return "lift a sigma that the noise of these draws holds near zero"
    before, after = (finer.prices - x.terms.costs.numpy() for x in (estimate.best.point, moved))
    change = np.abs(after / before - 1).max() if finer.form.supply else 0.0
    return f"change a markup by {change:.0%}" if change >= LARGE_MARKUP_CHANGE else None


def _gap(sample: Sample, finer: Sample, point: Point) -> float:
    """How far the finer nodes move log shares and their log slopes, over all rows together.

    Against the spread of ξ, this is about the most that they could move an estimate, in standard
    errors. It needs no inversion, so a small, sound fit measures its errors only when asked.
    """
    large = len(sample.market) * len(finer.weights[0]) > SCREENED
    if large or len(sample.rules) > 1 or not sample.form.is_logit or sample.survey:
        return np.inf
    order = np.argsort(sample.market, kind="stable")
    market, delta = sample.market[order], point.terms.outcomes[0].numpy()[order]
    firsts = np.flatnonzero(np.diff(market, prepend=-1))

    def logs(each: Sample) -> Array:
        tastes, weights = each.tastes(point.theta, 0), each.weights[0]
        odds = np.exp(delta[:, None] + sample.characteristics[order] @ tastes)
        choices = odds / (1 + np.add.reduceat(odds, firsts))[market]
        slopes = each.price_slopes(point.theta, 0)
        return np.log([choices @ weights, choices * (choices - 1) @ (weights * slopes)])

    with np.errstate(all="ignore"):
        outside = 1 - np.bincount(sample.market, sample.shares)[market]
        gap = np.linalg.norm((logs(finer) - logs(sample)) / outside)
    return float(gap) / float(point.residuals[0].std())


def _looks_normal(sample: Sample) -> bool:
    """Tastes of another law are the user's to extend."""
    means, squares = (sample.node_moments(k)[sample.form.place("sigma")] for k in (1, 2))
    return bool((np.abs(means) < 0.4).all() and (np.abs(np.log(squares)) < 0.7).all())
