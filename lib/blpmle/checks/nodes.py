"""Whether the integration nodes are enough, from one more evaluation at the estimate."""

from dataclasses import replace

import numpy as np

from blpmle.checks.case import LARGE_SHIFT, Case, Findings, amount
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.estimation.finer import finer_nodes

NEGLIGIBLE = 0.15  # standard errors, where a warning needs a half
SIGNIFICANT = 4.0  # for twice a gain in log-likelihood
CENTRED = 1e-3  # a mean of the tastes that is too small to press a σ to zero
SCREENED = 2_000_000  # the most rows × nodes for which `_gap` saves time


LARGE_MARKUP_CHANGE = 0.25  # where markups are so unsettled, one Newton step can mislead


def too_few_nodes(case: Case) -> Findings:
    spec, estimate = case.spec, case.estimate
    if not estimate.best.converged or np.isnan(estimate.std_errors[: len(estimate.held)]).all():
        return
    finer = finer_nodes(spec.sample, False) if _looks_normal(spec.sample) else ""
    if isinstance(finer, Sample) and (effect := _effect(estimate, spec.sample, finer)):
        advice = "Give more agents" if spec.node_source == "agents" else "Raise `integration`"
        after, before = (max(map(len, each.weights)) for each in (finer, spec.sample))
        yield (
            f"The estimates depend on the integration nodes: {after:,} in place of {before:,} "
            f"would {effect}. {advice} until they settle."
        )


def _effect(estimate: Estimate, sample: Sample, finer: Sample) -> str | None:
    """What the finer nodes would change, if anything that matters."""
    objective, point = estimate.objective, estimate.best.point
    # Draws that do not average zero add noise in proportion to σ, and can press it to zero, where
    # no nodes matter. So such a σ is also tried at a moderate value.
    units, sigmas = natural_units(sample), sample.form.place("sigma")
    thetas = [point.theta, point.theta.copy()]
    thetas[1][sigmas] = np.where(np.abs(point.theta) < 0.1 * units, units / 2, point.theta)[sigmas]
    centred = np.abs(sample.nodes[0][sigmas] @ sample.weights[0]).max() < CENTRED
    if centred or (thetas[0] == thetas[1]).all():
        if _gap(sample, finer, point) < NEGLIGIBLE:
            return None
        del thetas[1]
    moved, *raised = objective.but(batch=Batch([finer]))(
        [0] * len(thetas), np.array(thetas), [point] * len(thetas)
    )
    if not moved.feasible:
        return "make this estimate infeasible"
    block = np.ix_(free := np.flatnonzero(~estimate.held), free)
    if estimate.information is None:
        inverse = np.linalg.inv(point.curvature[block])
    else:
        inverse = replace(estimate.information, uncertain=None).covariance(estimate.held)[block]
    shift = inverse @ (point.gradient - moved.gradient)[free]
    if (sizes := np.nan_to_num(np.abs(shift) / estimate.std_errors[free])).max() >= LARGE_SHIFT:
        return f"move {sample.form.names[free[sizes.argmax()]]} by {amount(sizes.max())}"
    # The GMM criterion is on the scale of twice a log-likelihood.
    if raised and (moved.value - raised[0].value) * (1 + objective.jacobian) > SIGNIFICANT:
        return "lift a sigma that the noise of these draws holds near zero"
    before, after = (finer.prices - each.terms.costs.numpy() for each in (point, moved))
    change = np.abs(after / before - 1).max() if sample.form.supply else 0.0
    return f"change a markup by {change:.0%}" if change >= LARGE_MARKUP_CHANGE else None


def _gap(sample: Sample, finer: Sample, point: Point) -> float:
    """How far the finer nodes move log shares and their log slopes, over all rows together.

    Against the spread of ξ, this is about the most that they could move an estimate, in standard
    errors. It needs no inversion, and so spares a small, sound fit the cost of an evaluation.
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
