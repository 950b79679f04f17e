"""The same model on more integration nodes, to show how much of an estimate is simulation error."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blpmle.core.layout import STORED, Array, Sample
from blpmle.inputs.reading.limits import MAX_PRODUCTS_TIMES_NODES, most_nodes
from blpmle.integration import MAX_NODES, gauss_hermite, sobol

_product = lru_cache(8)(gauss_hermite)
TIMES, LEAST_POINTS, LEAST_DRAWS = 4, 12, 1_024  # for a refit; one Newton step needs fewer


def finer_size(sample: Sample) -> int | None:
    """How many of the sampler's draws a check takes: four times the fit's, or else twice.

    None if the limits on size allow neither.
    """
    most = most_nodes(sample, 2 * MAX_PRODUCTS_TIMES_NODES)
    sizes = (times * sample.most_consumers for times in (TIMES, 2))
    return next((size for size in sizes if size <= most), None)


def finer_nodes(sample: Sample, refit: bool) -> Sample | str:
    """A finer product rule in place of one, and otherwise new draws for each agent's tastes; or
    the reason why there are none."""
    own, rules = "pass a Model with more agents as `more_draws`", {}
    if not sample.form.random:
        return "the model has no random coefficients"
    most = most_nodes(sample, 2 * MAX_PRODUCTS_TIMES_NODES)
    for key, t in {id(sample.nodes[t]): t for t, _ in sample.rules}.items():
        if len(sample.weights[t]) * (TIMES if refit else 2) > most:
            return f"more nodes would pass the limits on size; {own}"
        rule = _product_rule(sample, t, refit)
        if rule is None and abs(sample.weights[t].sum() - 1) > STORED:
            return f"importance draws cannot be extended here; {own}"
        rules[key] = rule or _draws(sample, t, refit)
        if sample.survey is not None and len(rules[key][1]) > most:
            return f"more nodes would pass the limits on size; {own}"
    nodes, weights = zip(*(rules[id(each)] for each in sample.nodes), strict=True)
    return replace(sample, nodes=nodes, weights=weights)


def _product_rule(sample: Sample, t: int, refit: bool) -> tuple[Array, Array] | None:
    """Agents who were each given a whole Gauss-Hermite rule keep their demographics and weight."""
    tastes, weights = sample.nodes[t][sample.form.place("sigma")], sample.weights[t]
    size, points = len(tastes), len(values := np.unique(tastes.round(9)))
    if points**size > len(weights) or points > LEAST_DRAWS:
        return None
    people, person = sample.observed(t), np.zeros(len(weights), np.int64)
    if (people == people[:, :1]).all():
        people = people[:, :1]
    else:
        people, person = np.unique(people, axis=1, return_inverse=True)
    more = max(points + 2, round(points * (2.3 if size == 1 else 1.6 ** (1 / size))))
    more = max(math.ceil(points * TIMES ** (1 / size)), LEAST_POINTS) if refit else more
    more += (more - points) % 2
    fits = (
        people.shape[1] * points**size <= len(weights) and people.shape[1] * more**size <= MAX_NODES
    )
    if not fits or np.abs(values - _product(1, points).nodes[:, 0]).max() > STORED:
        return None
    rule, masses = _product(size, more), np.bincount(person.ravel(), weights)
    nodes = sample.joined(people.repeat(len(rule.nodes), 1), np.tile(rule.nodes, (len(masses), 1)))
    return nodes, np.outer(masses, rule.weights).ravel()


def _draws(sample: Sample, t: int, refit: bool) -> tuple[Array, Array]:
    """Demographics are data, so each agent keeps theirs, and gets antithetic pairs of tastes."""
    weights, size = sample.weights[t], len(sample.form.random)
    pairs = max(TIMES, LEAST_DRAWS // len(weights)) // 2 if refit else 1
    own = sobol(size, pairs * len(weights), seed=t).nodes.reshape(-1, pairs, size)
    half = own[np.argsort(np.argsort(-weights))].reshape(-1, size)
    nodes = sample.joined(np.tile(sample.nodes[t].repeat(pairs, 1), 2), np.r_[half, -half])
    return nodes, np.tile(weights.repeat(pairs), 2) / (2 * pairs)
