"""How far single rows move an estimate, from the derivatives at its optimum.

The shocks are taken as linear in the parameters, so leaving rows out is a matter of subtracting
their cross products and taking one Gauss-Newton step. The steps are those of Hadi and Simonoff
(1993), which keep several bad rows from hiding each other:

1. Set aside every row that is extreme in its shocks, or in its power over the estimates.
2. Put back those that the other rows predict, until none is left to put back.
3. Of the misfits that remain, name those that matter, if together they move an estimate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch

from blpmle.core.estimators.information import residual_derivatives, survey_slopes, to_parameters
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout import Array, Codes
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.objective import Objective, Point

FALSE_ALARMS = 0.002  # the chance that normal shocks give any misfit
ALONE, TOGETHER = 0.25, 1.0  # standard errors: by which a named row, and all of them, must move one
WRECKED = 1e4  # a fit that one row moves by so many says nothing of rows far less influential
# No misfit can hide if all distances are under 70% of the bound for one, and the extreme rows have
# under a third or so of any estimate's variance.
MILD, WEAK = 1.4, 0.35


@dataclass(frozen=True)
class Influence:
    """Changes in the M watched parameters when rows are left out, in standard errors."""

    by_row: Array  # (N, M) for each of the model's `rows` alone
    named: Codes  # the rows that matter, from the most influential down
    together: Array  # (M,) for all of those


@dataclass(frozen=True)
class _Step:
    """The estimate without some rows. P counts θ and the coefficients on the two bases."""

    shift: Array  # (P,)
    covariance: Array  # (P, P)
    pull: Array  # (2, N, M) the watched parameters' change for a unit of each row's shocks


def influence(model: "Linearised") -> Influence:
    errors, none = model.errors, np.zeros(0, np.int64)
    count, full = errors.shape[1], model.without(none)
    scale, sigma = model.std_errors(full), errors @ errors.T / count
    by_row = np.einsum("anm,an->nm", full.pull, errors) / scale

    # Each row's share in the variance of each estimate.
    power = np.sum((np.linalg.cholesky(sigma).T @ full.pull.reshape(len(sigma), -1)) ** 2, 0)
    power, distances = power.reshape(count, -1) / scale**2, _distances(errors, sigma)
    each = max(1, min(count // 12, max(5, count // 100)))
    extremes = (np.argpartition(-x, each)[:each] for x in (distances, power.sum(1)))
    aside = np.union1d(*extremes)
    if distances.max() < MILD * np.log(count / FALSE_ALARMS) and power[aside].sum(0).max() < WEAK:
        aside = none  # they have too little weight to have bent the fit towards themselves
    while len(aside):
        step = model.without(aside)
        misfit, moves = model.judge(aside, step, step.shift - full.shift)
        if misfit.all():
            break
        aside = aside[misfit]
    else:
        return Influence(by_row, none, np.zeros(len(scale)))

    # Rows that dominate also distort the standard errors, in either direction.
    scale = np.minimum(scale, model.std_errors(step))
    by_row[aside] = moves / scale
    sizes = np.abs(by_row[aside]).max(1)
    least = ALONE if sizes.max() < WRECKED else sizes.max() / 100
    named = aside[np.argsort(-sizes)][: np.sum(sizes >= least)]
    together = model.watch @ (model.without(named).shift - full.shift) / scale
    if not np.abs(together).max() >= TOGETHER:
        return Influence(by_row, none, np.zeros(len(scale)))
    return Influence(by_row, named, together)


class Linearised(ABC):
    """Equation a's shocks after a shift Δ are columns (shocks[a] + slopes[a] Δ).

    held: (K,) the θ treated as known. watched: places among (θ, β, γ).
    """

    def __init__(
        self, objective: Objective, point: Point, held: np.ndarray, watched: Codes
    ) -> None:
        projection, sides = objective.projection, 1 + objective.batch.form.supply
        slopes = residual_derivatives(projection, 0, point)
        moving = np.r_[~held, np.ones(slopes.shape[2] - len(held), bool)]
        slopes = slopes[..., moving]
        self.free = k = int((~held).sum())
        slopes[..., :k] = projection.absorb(torch.tensor([0]), slopes[None, ..., :k])[0]
        both = torch.cat([slopes, point.residuals[..., None]], 2).numpy()
        both = point.shocks.whitened(both.swapaxes(0, 1)).swapaxes(0, 1)
        # A row that every equation fits exactly has no influence, and is left out.
        self.rows = np.flatnonzero(~objective.batch.samples[0].exact.all(0))
        both = both[:sides].take(self.rows, 1)
        self.errors, used = both[..., -1], np.asarray(both.any(1))
        self.columns = np.hstack([x[:, kept] for x, kept in zip(both, used, strict=True)])  # (N, C)
        pick = np.zeros((sides, self.columns.shape[1], both.shape[2]))
        side, column = used.nonzero()
        pick[side, np.arange(len(side)), column] = 1
        self.shocks, self.slopes = pick[..., -1], pick[..., :-1]  # (2, C) and (2, C, P)
        self.survey = survey_slopes(objective, point, len(moving))[:, moving]
        self.survey_misses = objective.surveyed(point.terms)[:, 0]
        self.watch = to_parameters(projection, 0, len(held))[watched][:, moving]  # (M, P)

    @abstractmethod
    def without(self, rows: Codes) -> _Step: ...

    def std_errors(self, step: _Step) -> Array:
        return np.sqrt(np.sum(self.watch @ step.covariance * self.watch, 1))

    def judge(self, rows: Codes, step: _Step, shift: Array) -> tuple[np.ndarray, Array]:
        """Which rows the others fail to predict, and the effect of leaving out each alone."""
        after = (self.shocks + self.slopes @ shift) @ self.columns.T
        sigma, before = (np.atleast_2d(np.cov(np.delete(e, rows, 1))) for e in (after, self.errors))
        slopes = (self.columns[rows] @ self.slopes).transpose(1, 0, 2)
        spread = sigma + slopes @ step.covariance @ slopes.transpose(0, 2, 1)
        weighted = np.linalg.solve(spread, after.T[rows, :, None])[..., 0]
        # A row can also bend the fit so far that the step back is too long for a linear guess.
        distances = np.maximum(
            np.sum(weighted * after.T[rows], 1), _distances(self.errors[:, rows], before)
        )
        count = len(self.columns)
        spare = max(count - len(rows) - self.slopes.shape[2] // 2, 1)
        # Hotelling's bound in two dimensions, for the most extreme of all the rows.
        bound = (count - len(rows)) * ((count / FALSE_ALARMS) ** (2 / spare) - 1)
        return distances > bound, np.einsum("anm,na->nm", step.pull[:, rows], weighted @ sigma)


class LinearLikelihood(Linearised):
    def __init__(
        self, likelihood: Likelihood, point: Point, held: np.ndarray, watched: Codes
    ) -> None:
        super().__init__(likelihood, point, held, watched)
        self.cross = self.columns.T @ self.columns
        # The rest of each row's score: its log cost, and an equal part of its market's Jacobian.
        market, terms = likelihood.batch.samples[0].market, point.terms
        jacobian = terms.d_log_jacobians.numpy() / np.bincount(market)[:, None]
        rest = (
            jacobian[market] + (likelihood.cost_weight[:, None] * terms.cost_index[:, 1:]).numpy()
        )
        self.rest = rest[self.rows][:, ~held]

    def without(self, rows: Codes) -> _Step:
        cross = self.cross - self.columns[rows].T @ self.columns[rows]
        count, k, size = len(self.columns) - len(rows), self.free, self.slopes.shape[2]

        def weigh(left: Array, right: Array) -> Array:
            return np.sum(left.transpose(0, 2, 1) @ cross @ np.tensordot(precision, right, 1), 0)

        shift, linear = np.zeros(size), self.slopes[..., k:]
        for sweep in range(3):
            shocks = self.shocks + self.slopes @ shift
            precision = np.linalg.inv(shocks @ cross @ shocks.T / count)
            if sweep < 2:
                shift[k:] -= (
                    ridged_inverse(weigh(linear, linear)) @ weigh(linear, shocks[..., None])[:, 0]
                )
        gradient = weigh(self.slopes[..., :k], shocks[..., None])[:, 0]
        gradient += self.rest.sum(0) - self.rest[rows].sum(0)
        gradient += self.survey_misses @ self.survey[:, :k]
        # As in the search's curvature, the Jacobian cancels what the shocks explain of the slopes.
        endogenous = np.einsum("ab,ec->acbe", np.eye(2), shocks).reshape(2, -1, 4)
        extended = np.concatenate([self.slopes, endogenous], 2)
        curvature = weigh(extended, extended)
        curvature[:size, :size] += self.survey.T @ self.survey
        inverse = ridged_inverse(curvature)[:, :size]
        pull = self.columns @ (np.tensordot(precision, extended, 1) @ (inverse @ self.watch.T))
        return _Step(shift - inverse[:size, :k] @ gradient, inverse[:size], pull)


class LinearMoments(Linearised):
    def __init__(
        self, moments: Moments, point: Point, held: np.ndarray, watched: Codes, weighting: Weighting
    ) -> None:
        super().__init__(moments, point, held, watched)
        self.weighting = weighting.take(self.rows)
        self.instruments = [
            basis[0].numpy().take(self.rows, 0) for basis in moments.instruments[: len(self.errors)]
        ]
        self.cross = [z.T @ self.columns for z in self.instruments]

    def without(self, rows: Codes) -> _Step:
        sides = zip(self.cross, self.instruments, strict=True)
        cross = [total - z[rows].T @ self.columns[rows] for total, z in sides]
        means = np.concatenate([c @ e for c, e in zip(cross, self.shocks, strict=True)])
        slopes = np.vstack([c @ d for c, d in zip(cross, self.slopes, strict=True)])
        errors = self.errors.copy()
        errors[:, rows] = 0
        pairs = zip(self.instruments, errors, strict=True)
        spread = self.weighting.covariance([z * e[:, None] for z, e in pairs])
        # As in `Moments.reweight`, this lets a dummy's own moment have no variance.
        widths = [z.shape[1] for z in self.instruments]
        loadings = np.repeat(errors.std(1), widths)[:, None] * slopes[:, self.free :]
        weighted = slopes.T @ ridged_inverse(spread + loadings @ loadings.T)
        inverse = ridged_inverse(weighted @ slopes + self.survey.T @ self.survey)
        response, to_survey = inverse @ weighted, inverse @ self.survey.T
        parts = np.split(self.watch @ response, widths[:-1], axis=1)
        pull = np.stack([z @ part.T for z, part in zip(self.instruments, parts, strict=True)])
        shift = -response @ means - to_survey @ self.survey_misses
        return _Step(shift, response @ spread @ response.T + to_survey @ to_survey.T, pull)


def _distances(errors: Array, sigma: Array) -> Array:
    return np.sum(errors * (np.linalg.inv(sigma) @ errors), 0)
