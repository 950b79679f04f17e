"""The sampling error of absorbed effects, in the combinations that entrants use.

Write an equation as y(p) = D a + e, with p the parameters, D the dummies and a the effects. With H
the Hessian of the shocks' negative log density, which is the identity under GMM, the estimate obeys

    â − a ≈ (D'HD)⁻ D'H (∂y/∂p) (p̂ − p) + (D'HD)⁻ D'H e.

The first term follows the parameters. The second is the groups' own noise. Its covariance is
(D'HD)⁻, or a sandwich if the fit's standard errors are one, as it would be with dummies.

An entrant needs only the sum of its effects in each equation. There are M such sums, S a, where
each row of S selects some of the E effects. In this module P counts only θ, β and γ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blpmle.core.distributions.concentration import NewtonSystem, at_best_sigma
from blpmle.core.distributions.density import Density
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import Process
from blpmle.core.layout import Array, Codes, Effects, Sample, crossed
from blpmle.errors import Notice, listing
from blpmle.inference.effects import SIDES, effects_by_row
from blpmle.inputs.specification import Specification
from blpmle.results.clusters import effect_shares
from blpmle.results.result import Result
from blpmle.shocks import components_of

# Influence functions are trusted if they reproduce at least this fraction of each standard error. A
# fit saved by an earlier release has them only by market, or not at all.
LEAST_REPRODUCED_FRACTION = 0.5

# In a regression on the influence functions, smaller relative eigenvalues are treated as zero.
COLLINEARITY_TOLERANCE = 1e-10


class Groups(NamedTuple):
    """The entrants that take their effects in one equation from the fit.

    Attributes:
        entrants: Their positions among all the entrants.
        codes: For each factor, the group of each of these entrants.
    """

    entrants: Codes
    codes: list[Codes]


class EffectErrors(NamedTuple):
    """The sampling error of M sums of effects: first those of demand, and then those of costs.

    Attributes:
        slopes: The derivatives of the sums in θ, β and γ, with shape (M, P).
        covariance: That of the error which remains given those parameters, with shape (M, M).
    """

    slopes: Array
    covariance: Array


def effect_errors(spec: Specification, result: Result, groups: Sequence[Groups]) -> EffectErrors:
    """Compute the sampling error in the sum of each entrant's effects.

    Args:
        spec: The model and its data.
        result: The fit.
        groups: The entrants' groups, for each equation that the model has.

    Returns:
        The two terms of the module's formula, for those sums.
    """
    sample = spec.sample
    settings = result.settings
    parameter_count = len(spec.names)
    density = _fitted_density(spec, result)
    derivatives = effects_by_row(spec, result)[..., 1 : 1 + parameter_count].swapaxes(0, 1)
    system = NewtonSystem(density, JointEffects(sample.effects, density.process), derivatives)
    # The columns of both are the parameters, and then the coordinates of the shocks' distribution.
    # The Hessian has the effects concentrated out, and `response` is how the effects move.
    hessian, response = system.reduced
    selectors = _selectors(sample, groups)
    effect_loadings = system.equations.solve(selectors.T.toarray())  # (D'HD)⁻ S'

    # A likelihood's effects also move with the distribution, whose estimate has noise of its own.
    free_coordinates = _free_coordinates(result, len(density.coordinates))
    distribution = parameter_count + free_coordinates
    distribution_loadings = np.linalg.solve(
        hessian[np.ix_(distribution, distribution)], (selectors @ response[:, distribution]).T
    )
    effect_loadings += response[:, distribution] @ distribution_loadings
    slopes = selectors @ response[:, :parameter_count]
    slopes -= distribution_loadings.T @ hessian[distribution, :parameter_count]

    if settings.std_errors == "hessian":
        covariance = selectors @ effect_loadings
    else:
        distribution_scores = density.coordinate_scores(density.moments)[:, free_coordinates]
        scores = sparse.hstack(
            [_effect_scores(sample, density), sparse.csr_array(distribution_scores)], format="csr"
        )
        loadings = np.vstack([effect_loadings, -distribution_loadings])
        influence = _parameter_influence(result, system)
        slopes, covariance = _sandwich(result, slopes, scores, loadings, influence)

    if settings.count_effects or settings.bias_correction:
        # The fit's own errors count the degrees of freedom that the effects take, so these do too.
        inflation = 1 / (1 - effect_shares(sample, settings.clusters))
        sums_by_side = [len(side.entrants) for side in groups]
        scale = np.sqrt(inflation[: len(groups)]).repeat(sums_by_side)
        covariance = covariance * np.outer(scale, scale)
    return EffectErrors(slopes, covariance)


def unmeasured_noise_warnings(
    spec: Specification, result: Result, groups: Sequence[Groups]
) -> list[Notice]:
    """Warn if a sandwich cannot see the noise in some effect that an entrant uses.

    The residuals of a group sum to zero. So if the whole group lies within one cluster, the
    clusters' sums say nothing of the noise in its effect.

    Args:
        spec: The model and its data.
        result: The fit.
        groups: The entrants' groups, for each equation that the model has.

    Returns:
        One warning that names the factors, or none.
    """
    if result.settings.std_errors == "hessian":
        return []
    clusters = _clusters(result)
    names = []
    for side, effects, used in zip(SIDES, spec.sample.effects, groups, strict=False):
        factors = zip(spec.factors.get(side, {}), effects.factors, used.codes, strict=True)
        for name, fitted_groups, entrant_groups in factors:
            _, first_rows = np.unique(crossed([fitted_groups, clusters]), return_index=True)
            clusters_in_group = np.bincount(fitted_groups[first_rows])
            if (clusters_in_group[entrant_groups] == 1).any():
                names.append(name)
    if not names:
        return []
    text = (
        f"An entrant's effect of {listing(dict.fromkeys(names))} was estimated within one cluster "
        "or one row, where these standard errors cannot measure its noise. The intervals are "
        "therefore too narrow. For wider ones, cluster by groups that cut across the effects."
    )
    return [Notice("unmeasured-effect-noise", text)]


def _sandwich(
    result: Result, slopes: Array, scores: sparse.csr_array, loadings: Array, influence: Array
) -> EffectErrors:
    """Measure the errors from sums over the fit's clusters, or over its rows if it has none.

    The groups' noise may then be correlated with the error in the parameters. So the noise is
    regressed on that error. The coefficients join the slopes, and the residual has the covariance.

    Args:
        result: The fit.
        slopes: How the sums of effects follow the parameters, with shape (M, P).
        scores: Each row's scores for the effects and the distribution.
        loadings: The matrix for which `scores @ loadings`, with shape (N, M), is each row's
            contribution to the noise. That product is too large to form.
        influence: Each row's contribution to the error in the parameters, with shape (N, P).
    """
    sum_by_cluster = Effects([_clusters(result)]).dummies.T
    scores = sum_by_cluster @ scores
    influence = sum_by_cluster @ influence

    scales = np.linalg.norm(influence, axis=0)
    theta = slice(len(result.theta))
    if (scales[theta] < LEAST_REPRODUCED_FRACTION * result.std_errors[theta]).any():
        influence = np.zeros_like(influence)
    scales[scales == 0] = 1.0  # A parameter that is held has no error.
    influence = influence / scales

    cross_products = (scores.T @ influence).T @ loadings
    inverse = np.linalg.pinv(influence.T @ influence, COLLINEARITY_TOLERANCE, hermitian=True)
    coefficients = inverse @ cross_products
    total_covariance = loadings.T @ (scores.T @ scores @ loadings)
    covariance = total_covariance - cross_products.T @ coefficients
    covariance *= result.estimator.sandwich_factor(len(influence))
    return EffectErrors(slopes + coefficients.T / scales, covariance)


def _free_coordinates(result: Result, count: int) -> Codes:
    """Find which of the distribution's `count` coordinates the fit estimated.

    The named parameters come first, and then the three of Σ, which are never held.
    """
    if not result.estimator.assumes_distribution:
        return np.zeros(0, np.int64)
    held_names = {*result.settings.fixed_distribution, *result.distribution_boundary}
    held = [k for k, name in enumerate(result.settings.distribution_names) if name in held_names]
    return np.setdiff1d(np.arange(count), held)


def _clusters(result: Result) -> Codes:
    """Return each row's cluster. Under robust errors, each row is a cluster of its own."""
    clusters = result.settings.clusters
    return np.arange(len(result.delta)) if clusters is None else clusters


def _fitted_density(spec: Specification, result: Result) -> Density:
    """Rebuild the density of the shocks that the fit's effects maximise."""
    residuals = np.ascontiguousarray(np.nan_to_num(result.residuals.T))
    row_count = len(residuals)
    if not result.estimator.assumes_distribution:
        # The effects are then by least squares, as under Σ = I, whose three coordinates are zero.
        return Density(Process(row_count, []), residuals, np.zeros(3))
    process = Process(row_count, components_of(spec, result.settings))
    distribution_parameters = result.parameters[len(spec.names) :]
    start = process.coordinates(distribution_parameters, residuals.T @ residuals / row_count)
    return at_best_sigma(process, residuals, start)


def _selectors(sample: Sample, groups: Sequence[Groups]) -> sparse.csr_array:
    """Build S, with shape (M, E). Demand's effects come before those of costs."""
    rows = []
    columns = []
    sum_count = 0
    effect_count = 0
    for effects, used in zip(sample.effects, groups, strict=False):
        for size, codes in zip(effects.sizes, used.codes, strict=True):
            rows.append(sum_count + np.arange(len(codes)))
            columns.append(effect_count + codes)
            effect_count += size
        sum_count += len(used.entrants)
    positions = np.concatenate(rows), np.concatenate(columns)
    ones = np.ones(len(positions[0]))
    return sparse.csr_array((ones, positions), shape=(sum_count, effect_count))


def _effect_scores(sample: Sample, density: Density) -> sparse.csr_array:
    """Compute each row's term of D'H e, with shape (N, E).

    If the shocks persist, a row's density also reads the shocks of the row before it in its series.
    """
    gradient = density.lagged_gradient  # in ξ and u, and then in any lags of them
    has_lags = gradient.shape[1] > len(SIDES)
    blocks = []
    for side, effects in enumerate(sample.effects):
        if not effects:
            continue
        block = sparse.diags_array(gradient[:, side]) @ effects.dummies
        if has_lags:
            earlier_dummies = effects.dummies[density.process.previous]
            block += sparse.diags_array(gradient[:, len(SIDES) + side]) @ earlier_dummies
        blocks.append(block)
    return sparse.hstack(blocks, format="csr")


def _parameter_influence(result: Result, system: NewtonSystem) -> Array:
    """Compute each row's contribution to the error in θ, β and γ, with shape (N, P).

    The fit keeps the contributions to θ. Those to β and γ follow from their first-order conditions.
    """
    assert system.effects is not None
    density = system.density
    hessian, response = system.reduced
    row_count = len(result.delta)
    theta_count = len(result.theta)
    linear = slice(theta_count, system.columns.shape[2])

    if result.influence_functions is None:
        on_theta = np.zeros((row_count, theta_count))
    else:
        on_theta = result.influence_functions[:row_count]

    # The derivatives of the shocks in β and γ, once the effects have followed.
    derivatives = system.columns[..., linear] - system.effects.expand(response)[..., linear]
    scores = np.einsum(
        "na,nac->nc", density.lagged_gradient, density.process.with_lags(derivatives)
    )
    scores += on_theta @ hessian[:theta_count, linear]
    on_linear = -np.linalg.solve(hessian[linear, linear], scores.T).T
    return np.hstack([on_theta, on_linear])
