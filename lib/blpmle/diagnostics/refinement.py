"""The same model on more integration nodes, to show how much of an estimate is simulation error."""

from dataclasses import replace

import numpy as np

from blpmle.core.layout.sample import Sample
from blpmle.inputs.reading.limits import MAX_PRODUCTS_TIMES_NODES
from blpmle.integration import MAX_NODES, Rule, gauss_hermite, sobol

FACTOR = 4  # how many times more nodes
LEAST = 1_024  # draws, wherever a product rule is out of reach
MOST_POINTS = 41  # of a Gauss-Hermite rule in one dimension; further ones carry no weight


def refined(sample: Sample) -> Sample | str:
    """The sample with more nodes for the normal tastes, or the reason why there is none."""
    sigmas = len(sample.form.random)
    if sigmas == 0:
        return "the model has no random coefficients"
    own = "pass a Model with more agents as `more_draws`"
    if any(abs(weights.sum() - 1) > 1e-6 for weights in sample.weights):
        return f"importance draws cannot be extended here; {own}"
    most = max(map(len, sample.weights))
    observed = [sample.observed(t) for t in range(len(sample.nodes))]
    alike = all((block == observed[0][:, :1]).all() for block in observed)

    each = max(FACTOR, 2 * (LEAST // (2 * most)))
    count = max(most * FACTOR, LEAST)
    if count > min(MAX_NODES, MAX_PRODUCTS_TIMES_NODES // np.bincount(sample.market).max()):
        return f"more nodes would pass the limits on size; {own}"
    if alike:
        rule = _finer_rule(sigmas, most)
        shared = sample.joined(observed[0][:, :1].repeat(len(rule.weights), 1), rule.nodes)
        return replace(
            sample, nodes=[shared] * len(observed), weights=[rule.weights] * len(observed)
        )
    # Demographics are data, so each agent keeps theirs and gets several antithetic tastes.
    half = sobol(sigmas, most * each // 2, seed=1).nodes
    draws = np.stack([half, -half], axis=1).reshape(-1, sigmas)
    nodes = [sample.joined(x.repeat(each, 1), draws[: each * x.shape[1]]) for x in observed]
    return replace(sample, nodes=nodes, weights=[w.repeat(each) / each for w in sample.weights])


def _finer_rule(dimensions: int, count: int) -> Rule:
    wanted = FACTOR * count
    points = max(int(np.ceil(wanted ** (1 / dimensions))), 12)
    if dimensions <= 3 and points <= MOST_POINTS:
        return gauss_hermite(dimensions, points)
    half = sobol(dimensions, max(wanted, LEAST) // 2, seed=1)
    return Rule(np.vstack([half.nodes, -half.nodes]), np.tile(half.weights / 2, 2))
