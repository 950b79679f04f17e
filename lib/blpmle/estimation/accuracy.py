"""Whether the integration nodes are enough, from one more evaluation at the estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.inputs import MAX_NODES, MAX_PRODUCTS_TIMES_NODES
from blpmle.integration import Rule, gauss_hermite, sobol

NEGLIGIBLE = 0.15  # standard errors, where a warning needs a half
SIGNIFICANT = 4.0  # for twice a gain in log-likelihood
SCREENED = 2_000_000  # the most rows × nodes for which `_gap` saves time


class Sensitivity(NamedTuple):
    """What finer nodes change. It is infinite if they make the estimate infeasible."""

    nodes: int  # in the market with the most
    shift: Array  # (K,) Newton's step in θ
    markups: float  # the largest relative change in one, at the same θ
    frees_sigma: bool = False  # whether they clearly favour a larger value of a σ near zero


def on_finer_nodes(estimate: Estimate) -> Sensitivity | None:
    """None if the nodes are not ours to replace, or if the shares show that it cannot matter."""
    objective, point = estimate.objective, estimate.best.point
    finer = _finer(sample := objective.panel.samples[0])
    if finer is None:
        return None
    # Draws that do not average zero add noise in proportion to σ, and can press it to zero, where
    # no nodes matter. So such a σ is also tried at a moderate value.
    units, sigmas = natural_units(sample), slice(1, 1 + sample.form.sigmas)
    thetas = [point.theta, point.theta.copy()]
    thetas[1][sigmas] = np.where(np.abs(point.theta) < 0.1 * units, units / 2, point.theta)[sigmas]
    if (thetas[0] == thetas[1]).all() or np.abs(
        sample.nodes[0][sigmas] @ sample.weights[0]
    ).max() < 1e-3:
        if _gap(sample, finer, point) < NEGLIGIBLE:
            return None
        del thetas[1]
    moved, *raised = objective.on(Panel([finer]))(
        [0] * len(thetas), np.array(thetas), [point] * len(thetas)
    )
    nodes, free = max(map(len, finer.weights)), np.flatnonzero(~estimate.held)
    shift, block = np.zeros(len(point.theta)), np.ix_(free, free)
    if not moved.feasible:
        return Sensitivity(nodes, shift + np.inf, np.inf)
    if estimate.information is None:
        inverse = np.linalg.inv(point.curvature[block])
    else:
        inverse = replace(estimate.information, uncertain=None).covariance(estimate.held)[block]
    shift[free] = inverse @ (point.gradient - moved.gradient)[free]
    before, after = (finer.prices - each.terms.costs.numpy() for each in (point, moved))
    markups = float(np.abs(after / before - 1).max()) if sample.form.supply else 0.0
    # The GMM criterion is on the scale of twice a log-likelihood.
    gain = (moved.value - raised[0].value) * (1 + objective.jacobian) if raised else 0.0
    return Sensitivity(nodes, shift, markups, gain > SIGNIFICANT)


def _gap(sample: Sample, finer: Sample, point: Point) -> float:
    """How far the finer nodes move log shares and their log slopes, over all rows together.

    Against the spread of ξ, this is about the most that they could move an estimate, in standard
    errors. It needs no inversion, and so spares a small, sound fit the cost of an evaluation.
    """
    large = len(sample.market) * len(finer.weights[0]) > SCREENED
    if large or len(sample.rules) > 1 or sample.form.nested:
        return np.inf
    order = np.argsort(sample.market, kind="stable")
    market, delta = sample.market[order], point.terms.outcomes[0].numpy()[order]
    firsts = np.flatnonzero(np.diff(market, prepend=-1))

    def logs(each: Sample) -> Array:
        tastes, weights = each.tastes(point.theta, 0), each.weights[0]
        odds = np.exp(delta[:, None] + sample.characteristics[order] @ tastes)
        choices = odds / (1 + np.add.reduceat(odds, firsts))[market]
        slopes = np.array(sample.form.on_price) @ tastes
        return np.log([choices @ weights, choices * (choices - 1) @ (weights * slopes)])

    with np.errstate(all="ignore"):
        outside = 1 - np.bincount(sample.market, sample.shares)[market]
        gap = np.linalg.norm((logs(finer) - logs(sample)) / outside) / float(
            point.residuals[0].std()
        )
    return float(np.nan_to_num(float(gap), nan=np.inf))


def _finer(sample: Sample) -> Sample | None:
    """A finer product rule in place of one, and otherwise new draws for each agent's tastes."""
    sigmas = sample.form.sigmas
    tastes = slice(1, 1 + sigmas)
    distinct = {id(sample.nodes[t]): t for t, _ in sample.rules}
    if sigmas == 0 or not _looks_normal(sample, tastes):
        return None
    blocks = {}
    for key, t in distinct.items():
        nodes, weights = sample.nodes[t], sample.weights[t]
        if (points := _product_points(nodes[tastes])) is not None:
            # Agents who were each given the whole rule keep their demographics and their weight.
            people, person = sample.observed(t), np.zeros(len(weights), np.int64)
            if (people == people[:, :1]).all():
                people = people[:, :1]
            else:
                people, person = np.unique(people, axis=1, return_inverse=True)
            if people.shape[1] * points**sigmas <= len(weights):
                more = max(
                    points + 2, round(points * (2.3 if sigmas == 1 else 1.6 ** (1 / sigmas)))
                )
                if more**sigmas > MAX_NODES:
                    return None
                rule = gauss_hermite(sigmas, more + (more - points) % 2)
                blocks[key] = _crossed(people, np.bincount(person.ravel(), weights), rule)
                continue
        half = sobol(sigmas, len(weights), seed=t).nodes[np.argsort(np.argsort(-weights))].T
        twice = np.hstack([nodes, nodes])
        twice[tastes] = np.hstack([half, -half])
        blocks[key] = twice, np.tile(weights / 2, 2)
    most = max(len(weights) for _, weights in blocks.values())
    if most * np.bincount(sample.market).max() > 2 * MAX_PRODUCTS_TIMES_NODES:
        return None
    chosen = [blocks[id(nodes)] for nodes in sample.nodes]
    return sample.with_consumers([x for x, _ in chosen], [w for _, w in chosen])


def _looks_normal(sample: Sample, tastes: slice) -> bool:
    """Importance draws, and tastes of another law, are the user's to extend."""
    means, squares = sample.node_moments(1)[tastes], sample.node_moments(2)[tastes]
    whole = all(abs(sample.weights[t].sum() - 1) < 1e-6 for t, _ in sample.rules)
    return whole and bool((np.abs(means) < 0.4).all() and (np.abs(np.log(squares)) < 0.7).all())


def _product_points(tastes: Array) -> int | None:
    """The number of points in each dimension, if the nodes are Gauss-Hermite's."""
    values = np.unique(tastes.round(9))
    if len(values) ** len(tastes) > tastes.shape[1] or len(values) > 1_000:
        return None
    return (
        len(values)
        if np.abs(values - gauss_hermite(1, len(values)).nodes[:, 0]).max() < 1e-6
        else None
    )


def _crossed(people: Array, masses: np.ndarray, rule: Rule) -> tuple[Array, Array]:
    observed = np.repeat(people, len(rule.weights), axis=1)
    nodes = np.vstack([observed[:1], np.tile(rule.nodes.T, len(masses)), observed[1:]])
    return nodes, np.outer(masses, rule.weights).ravel()
