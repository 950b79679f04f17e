"""Micro moments: a survey's means of f(consumer, choice), among those for whom g is one.

With w a consumer's weight and P the probability of a choice, the model's value of a moment is

    the survey's value + Σ w P g (f − the survey's value) / Σ w P g,

where both sums run over markets, consumers and choices. So M moments need 2M sums: first the M
numerators, and then the M denominators. See Conlon and Gortmaker (2025).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blpmle.core.arrays import Array, Codes
from blpmle.core.layout.expressions import evaluate

if TYPE_CHECKING:
    from blpmle.core.layout.sample import Sample


class Cells(NamedTuple):
    """The moments' functions in one market, for each kind of choice and each consumer.

    Choices are of one kind if no moment tells them apart, which keeps these arrays small.

    Attributes:
        kind: the kind of the outside good and then of each product, with shape (1 + J,).
        given: g, with shape (M, kinds, I).
        gaps: g (f − the survey's value), with the same shape.
    """

    kind: Codes
    given: Array
    gaps: Array


class SurveySums(NamedTuple):
    """The 2M sums of each market, as sparse linear functions of the choice probabilities.

    A sum is its `base` plus Σ_i values[e, i] P[product[e], i], over the entries e that belong to
    it. Each market is padded to the same number of entries, E, with values of zero.

    Attributes:
        base: each sum if everyone chose the outside good, with shape (T, 2M).
        sum_number: the sum that each entry belongs to, with shape (T, E).
        product: each entry's product, with shape (T, E).
        values: what each consumer's choice of that product adds to the sum, with shape (T, E, I).
    """

    base: Array
    sum_number: Codes
    product: Codes
    values: Array


@dataclass(frozen=True, eq=False)
class Survey:
    """M micro moments, from one or more independent surveys.

    The expressions read `p0`, `p1`, … from the columns of `products`, which are zero for the
    outside good, and `a0`, `a1`, … from the last `traits` rows of the consumers' nodes.

    Attributes:
        labels: each moment's name, as users see it.
        means: the expression for each moment's f.
        conditions: the expression for each moment's g.
        traits: how many of the consumers' variables the expressions read.
        values: the survey's value of each moment, with shape (M,).
        observations: the number of respondents in each moment's whole survey, with shape (M,).
        surveys: a code for the survey that each moment comes from, with shape (M,).
        markets: a mask of the markets that each moment is a mean over, with shape (M, T).
        products: the products' variables, with shape (N, ·).
    """

    labels: list[str]
    means: list[str]
    conditions: list[str]
    traits: int
    values: Array
    observations: Array
    surveys: Codes
    markets: np.ndarray
    products: Array

    def cells(self, sample: "Sample") -> Iterator[Cells]:
        """Evaluate the moments' expressions in each of the sample's markets in turn."""
        for market, rows in enumerate(sample.market_rows()):
            with_outside_good = np.pad(self.products[rows], ((1, 0), (0, 0)))
            kinds, kind = np.unique(with_outside_good, axis=0, return_inverse=True)
            nodes = sample.nodes[market]
            consumers = nodes[len(nodes) - self.traits :]
            columns = {f"p{k}": column[:, None] for k, column in enumerate(kinds.T)}
            columns |= {f"a{k}": row for k, row in enumerate(consumers)}

            given = np.zeros((len(self.values), len(kinds), nodes.shape[1]))
            gaps = np.zeros_like(given)
            for moment in np.flatnonzero(self.markets[:, market]):
                given[moment] = evaluate(self.conditions[moment], columns)
                gap = evaluate(self.means[moment], columns) - self.values[moment]
                gaps[moment] = np.where(given[moment], gap, 0)
            yield Cells(kind.ravel(), given, gaps)

    def sums(self, sample: "Sample") -> SurveySums:
        """Lay out the 2M sums of all the sample's markets, for evaluation at many θ."""
        by_market = [
            _market_sums(cells, weights)
            for cells, weights in zip(self.cells(sample), sample.weights, strict=True)
        ]
        shape = len(by_market), max(len(sums.product) for sums in by_market)
        padded = SurveySums(
            base=np.array([sums.base for sums in by_market]),
            sum_number=np.zeros(shape, np.int64),
            product=np.zeros(shape, np.int64),
            values=np.zeros((*shape, sample.most_consumers)),
        )
        for market, sums in enumerate(by_market):
            entries, consumers = sums.values.shape
            padded.sum_number[market, :entries] = sums.sum_number
            padded.product[market, :entries] = sums.product
            padded.values[market, :entries, :consumers] = sums.values
        return padded

    def covariance(
        self, sample: "Sample", probabilities: Callable[[int], Array] | None = None
    ) -> Array:
        """Compute the sampling covariance of the survey's means, under the model.

        A respondent is drawn from a market with probability proportional to the sum of its weights.
        By the delta method for a ratio, two means of one survey of n respondents have covariance
        E[g₁ (f₁ − mean₁) g₂ (f₂ − mean₂)] / (n E[g₁] E[g₂]). Different surveys are independent.

        Args:
            sample: the data.
            probabilities: gives a market's choice probabilities, with shape (J, I). By default, all
                of a market's consumers are alike, and choose by its shares.

        Returns:
            The covariance, with shape (M, M).
        """
        moments = len(self.values)
        second_moments = self._second_moments(sample, probabilities)
        selected = np.diag(second_moments)[moments:]  # Σ w P g, since g² = g
        model_gaps = np.diag(second_moments, moments) / selected
        centring = np.hstack([np.eye(moments), -np.diag(model_gaps)])
        centred = centring @ second_moments @ centring.T

        same_survey = self.surveys[:, None] == self.surveys
        market_weights = [weights.sum() for weights in sample.weights]
        surveyed_weight = (same_survey @ self.markets) @ market_weights
        weight_per_respondent = surveyed_weight / self.observations
        return same_survey * weight_per_respondent * centred / np.outer(selected, selected)

    def _second_moments(
        self, sample: "Sample", probabilities: Callable[[int], Array] | None
    ) -> Array:
        """Return Σ w P v v', where v stacks the M gaps and then the M conditions."""
        size = 2 * len(self.values)
        market_rows = sample.market_rows()
        total = np.zeros((size, size))
        for market, cells in enumerate(self.cells(sample)):
            weights = sample.weights[market]
            if probabilities is None:
                shares = sample.shares[market_rows[market], None]
                inside = shares / weights.sum() * np.ones(len(weights))
            else:
                inside = probabilities(market)
            by_choice = np.vstack([1 - inside.sum(0), inside])
            kind_dummies = np.eye(cells.given.shape[1])[cells.kind]
            masses = kind_dummies.T @ by_choice * weights
            functions = np.concatenate([cells.gaps, cells.given]).reshape(size, -1)
            total += functions * masses.ravel() @ functions.T
        return total

    def is_like(self, other: "Survey | None") -> bool:
        """Return whether another model has the same survey data."""
        if other is None:
            return False
        names = "labels", "values", "observations", "surveys", "markets"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)


def _market_sums(cells: Cells, weights: Array) -> SurveySums:
    """Lay out one market's sums, with entries for the products unlike the outside good."""
    weighted = np.concatenate([cells.gaps, cells.given]) * weights
    outside_kind = cells.kind[0]
    product_kinds = cells.kind[1:]
    outside = weighted[:, outside_kind].copy()
    weighted -= outside[:, None]
    sum_number, product = np.take(weighted.any(2), product_kinds, axis=1).nonzero()
    values = weighted[sum_number, product_kinds[product]]
    return SurveySums(outside.sum(1), sum_number, product, values)
