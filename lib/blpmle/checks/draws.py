"""How far other draws or finer nodes would move each estimate, and whether that matters."""

from dataclasses import replace
from functools import partial

import numpy as np

from blpmle.checks.case import LARGE_SHIFT, Case, Findings, amount
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import ALPHA, Array, Sample
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws import errors
from blpmle.draws.finer import finer_nodes
from blpmle.draws.newton import moves, on

NEGLIGIBLE = 0.15  # standard errors, where a warning needs a half
SIGNIFICANT = 4.0  # for twice a gain in log-likelihood
CENTRED = 1e-3  # a mean of the tastes that is too small to press a σ to zero
SCREENED = 2_000_000  # the most rows × nodes for which `_gap` saves time


LARGE_MARKUP_CHANGE = 0.25  # where markups are so unsettled, one Newton step can mislead


def simulation_errors(case: Case) -> Findings:
    spec, result, estimate, sample = case.spec, case.result, case.estimate, case.spec.sample
    if not estimate.best.converged or np.isnan(result.std_errors).all():
        return
    size, found, effect = max(map(len, sample.weights)), np.zeros(len(result.parameters)), None
    if spec.population is not None:
        found = errors.by_scrambling(estimate, sample, spec.population)
        cause = f"the draws: other samples of {size:,} consumers a market"
        advice = "Raise the `size` of the importance sampler, or pass size=None."
    else:
        finer = finer_nodes(sample, False) if _looks_normal(sample) else ""
        by_taste = bool(spec.form.random) and isinstance(finer, str)
        draws = (
            errors.sampled_agents(sample, by_taste)
            if by_taste or spec.node_source != "rule"
            else None
        )
        if isinstance(finer, Sample):
            raised = _raised(sample, result.theta)
            if (
                draws is None
                and raised is None
                and _gap(sample, finer, estimate.best.point) < NEGLIGIBLE
            ):
                yield replace(result, simulation=partial(errors.by_finer_rule, estimate, finer))
                return
            point = on(estimate, finer)
            found, effect = (
                np.abs(moves(estimate, [point])[0]),
                _effect(estimate, finer, point, raised),
            )
            cause = f"the integration nodes: {max(map(len, finer.weights)):,} in place of {size:,}"
            advice = "Give more agents" if spec.node_source == "agents" else "Raise `integration`"
            advice += " until they settle."
        if draws is not None:
            before = replace(result, simulation=found).simulation_ratios.max()
            found = np.hypot(found, errors.by_reweighting(estimate, sample, draws))
            if before < LARGE_SHIFT and not effect:
                cause = f"the draws: others in place of these {size:,}"
                advice = (
                    "That is a lower bound, since it cannot see those who were never drawn. Give "
                    "`agents` the whole population, without nodes, and pass "
                    "integration=blpmle.integration.importance()."
                )
    yield (result := replace(result, simulation=found))
    ratios = result.simulation_ratios
    if np.isinf(ratios.max()):
        effect = "make this estimate infeasible"
    elif ratios.max() >= LARGE_SHIFT:
        k = ALPHA if ratios[ALPHA] >= LARGE_SHIFT else int(ratios.argmax())
        effect = f"move {result.names(spec)[k]} by {amount(ratios[k])}"
    if effect:
        yield f"The estimates depend on {cause} would {effect}. {advice}"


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
    if large or len(sample.rules) > 1 or not sample.form.is_logit:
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
