"""The sampling error of absorbed effects, in the combinations that entrants use.

Write an equation as y(p) = D a + e, with p the parameters, D the dummies and a the effects. With H
the Hessian of the shocks' negative log density, which is the identity under GMM, the estimate obeys

    â − a ≈ (D'HD)⁻ D'H (∂y/∂p) (p̂ − p) + (D'HD)⁻ D'H e.

The first part follows the parameters. The second is the groups' own noise. Its covariance is
(D'HD)⁻, or a sandwich if the fit's standard errors are one, as it would be with dummies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blpmle.core.distributions.concentration import System, at_best_sigma
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import Density, Process
from blpmle.core.layout import Array, Codes, Effects, Sample, crossed
from blpmle.errors import listing
from blpmle.estimation.clusters import effect_shares
from blpmle.inference.effects import SIDES, effects_by_row
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks import parts_of


class Groups(NamedTuple):
    """The entrants that take their effects in one equation from the fit."""

    entrants: Codes
    codes: list[Codes]  # for each factor, the group of each of those


class EffectErrors(NamedTuple):
    """For M sums of effects: demand's, and then those of costs."""

    slopes: Array  # (M, P) how they move with θ, β and γ
    covariance: Array  # (M, M) that of their error, given those parameters


def effect_errors(spec: Specification, result: Result, groups: Sequence[Groups]) -> EffectErrors:
    """The error in the sum of each entrant's effects. groups: for each equation."""
    sample, settings, size = spec.sample, result.settings, len(spec.names)
    density = _density(spec, result)
    derivatives = effects_by_row(spec, result)[..., 1 : 1 + size].swapaxes(0, 1)
    system = System(density, JointEffects(sample.effects, density.process), derivatives)
    hessian, response = system.reduced  # in the parameters, and then in the distribution's
    selectors = _selectors(sample, groups)
    by_effects = system.equations.solve(selectors.T.toarray())

    # A likelihood's effects also move with the distribution, whose estimate has noise of its own.
    free = _free_coordinates(result, len(density.law))
    law = size + free
    by_law = np.linalg.solve(hessian[np.ix_(law, law)], (selectors @ response[:, law]).T)
    by_effects += response[:, law] @ by_law
    slopes = selectors @ response[:, :size] - by_law.T @ hessian[law, :size]
    errors = EffectErrors(slopes, selectors @ by_effects)

    if settings.std_errors != "hessian":
        law_scores = sparse.csr_array(density.law_scores(density.moments)[:, free])
        scores = sparse.hstack([_effect_scores(sample, density), law_scores], format="csr")
        loadings = np.vstack([by_effects, -by_law])
        errors = _sandwich(result, slopes, scores, loadings, _parameter_influence(result, system))
    if settings.count_effects or settings.bias_correction:  # the effects' degrees of freedom
        inflation = 1 / (1 - effect_shares(sample, settings.clusters))
        roots = np.sqrt(inflation[: len(groups)]).repeat([len(x.entrants) for x in groups])
        errors = errors._replace(covariance=errors.covariance * np.outer(roots, roots))
    return errors


def _sandwich(
    result: Result, slopes: Array, scores: sparse.csr_array, loadings: Array, influence: Array
) -> EffectErrors:
    """Errors from sums over the fit's clusters, or over its rows if it has none.

    The noise may then correlate with the parameters. That part of it joins the slopes.

    Args:
        slopes: how the sums of effects follow the parameters, with shape (M, P).
        scores, loadings: their product, of shape (N, M), is each row's part in the noise.
        influence: each row's part in the parameters' error, with shape (N, P).
    """
    adder = Effects([_clusters(result)]).dummies.T
    scores, influence = adder @ scores, adder @ influence
    scales = np.linalg.norm(influence, axis=0)
    size = len(result.theta)
    if (scales[:size] < result.std_errors[:size] / 2).any():
        # An older saved fit has θ's influence only by market, or not at all.
        influence = np.zeros_like(influence)
    scales[scales == 0] = 1.0  # a parameter that is held
    influence = influence / scales
    cross = (scores.T @ influence).T @ loadings
    regression = np.linalg.pinv(influence.T @ influence, 1e-10, hermitian=True) @ cross
    covariance = loadings.T @ (scores.T @ scores @ loadings) - cross.T @ regression
    if result.settings.method == "mle":
        covariance *= len(influence) / (len(influence) - 1)
    return EffectErrors(slopes + regression.T / scales, covariance)


def _free_coordinates(result: Result, count: int) -> Codes:
    """Those of the distribution that the fit estimated. Σ's come last, and GMM has none."""
    if result.settings.method == "gmm":
        return np.zeros(0, np.int64)
    held = {*result.settings.fixed_law, *result.law_boundary}
    return np.setdiff1d(
        np.arange(count), [k for k, name in enumerate(result.settings.law_names) if name in held]
    )


def unmeasured(spec: Specification, result: Result, groups: Sequence[Groups]) -> list[str]:
    """A warning, if a sandwich cannot see the noise in some effect that an entrant uses."""
    if result.settings.std_errors == "hessian":
        return []
    clusters, names = _clusters(result), []
    for side, effects, own in zip(SIDES, spec.sample.effects, groups, strict=False):
        factors = zip(spec.factors.get(side, {}), effects.factors, own.codes, strict=True)
        for name, fitted, used in factors:
            firsts = np.unique(crossed([fitted, clusters]), return_index=True)[1]
            if (np.bincount(fitted[firsts])[used] == 1).any():
                names.append(name)
    if not names:
        return []
    return [
        f"An entrant's effect of {listing(dict.fromkeys(names))} was estimated within one cluster "
        "or one row, where these standard errors cannot measure its noise. The intervals are "
        "therefore too narrow. For wider ones, cluster by groups that cut across the effects."
    ]


def _clusters(result: Result) -> Codes:
    clusters = result.settings.clusters
    return np.arange(len(result.delta)) if clusters is None else clusters


def _density(spec: Specification, result: Result) -> Density:
    """The fitted distribution of the shocks. GMM's effects are least squares, as under Σ = I."""
    residuals = np.ascontiguousarray(np.nan_to_num(result.residuals.T))
    if result.settings.method == "gmm":
        return Density(Process(len(residuals), []), residuals, np.zeros(3))
    process = Process(len(residuals), parts_of(spec, result.settings.law))
    values = result.parameters[len(spec.names) :]
    start = process.coordinates(values, residuals.T @ residuals / len(residuals))
    return at_best_sigma(process, residuals, start)


def _selectors(sample: Sample, groups: Sequence[Groups]) -> sparse.csr_array:
    """(M, effects) a one for each effect in each sum. Demand's effects come before the costs'."""
    rows, columns, row_count, effect_count = [], [], 0, 0
    for effects, own in zip(sample.effects, groups, strict=False):
        for size, codes in zip(effects.sizes, own.codes, strict=True):
            rows.append(row_count + np.arange(len(codes)))
            columns.append(effect_count + codes)
            effect_count += size
        row_count += len(own.entrants)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(places[0])), places), (row_count, effect_count))


def _effect_scores(sample: Sample, density: Density) -> sparse.csr_array:
    """(N, effects) each row's term of D'H e. A persistent shock also reads the row before it."""
    blocks = []
    for side, effects in enumerate(sample.effects):
        if not effects:
            continue
        block = sparse.diags_array(density.by_lifted[:, side]) @ effects.dummies
        if density.process.width > 2:
            earlier = effects.dummies[density.process.previous]
            block += sparse.diags_array(density.by_lifted[:, 2 + side]) @ earlier
        blocks.append(block)
    return sparse.hstack(blocks, format="csr")


def _parameter_influence(result: Result, system: System) -> Array:
    """(N, P) each row's part in the error of θ, and of the β and γ that best fit at that θ."""
    assert system.effects is not None
    hessian, response = system.reduced
    rows = len(result.delta)
    theta, linear = slice(len(result.theta)), slice(len(result.theta), system.columns.shape[2])
    of_theta = np.zeros((rows, theta.stop)) if result.pulls is None else result.pulls[:rows]
    moves = system.columns[..., linear] - system.effects.spread(response)[..., linear]
    scores = np.einsum("na,nac->nc", system.density.by_lifted, system.density.process.lift(moves))
    scores += of_theta @ hessian[theta, linear]
    of_linear = -np.linalg.solve(hessian[linear, linear], scores.T).T
    return np.hstack([of_theta, of_linear])
