"""Micro moments: a survey's means of f(consumer, choice), among those for whom g is one.

The model's value of one is the survey's plus Σ w P g (f − value) / Σ w P g, summed over markets,
consumers and choices. Those two sums are its parts. See Conlon and Gortmaker (2025).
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
    """One market's choices, in C kinds that no moment tells apart. The outside good is first."""

    kind: Codes  # (1 + J,)
    given: Array  # (M, C, I) g
    gaps: Array  # (M, C, I) g (f − value)


class Parts(NamedTuple):
    """Each of the 2 M parts is its base plus Σ P_j · values, over the R rows that belong to it."""

    base: Array  # (T, 2 M) if nobody bought
    part: Codes  # (T, R)
    product: Codes  # (T, R)
    values: Array  # (T, R, I) weighted, and zero for padding


@dataclass(frozen=True, eq=False)
class Survey:
    """The expressions read `p0`, `p1`, … from `products`, which are zero for the outside good,
    and `a0`, `a1`, … from the last rows of the consumers."""

    labels: list[str]
    means: list[str]
    conditions: list[str]
    traits: int  # how many of those rows there are
    values: Array  # (M,)
    observations: Array  # (M,) of the whole survey
    surveys: Codes  # (M,)
    markets: np.ndarray  # (M, T) those that each is a mean over
    products: Array  # (N, ·)

    def cells(self, sample: "Sample") -> Iterator[Cells]:
        for t, rows in enumerate(sample.market_rows()):
            choices = np.pad(self.products[rows], ((1, 0), (0, 0)))
            kinds, kind = np.unique(choices, axis=0, return_inverse=True)
            people = sample.nodes[t][len(sample.nodes[t]) - self.traits :]
            columns = {f"p{k}": x[:, None] for k, x in enumerate(kinds.T)}
            columns |= {f"a{k}": x for k, x in enumerate(people)}
            given, gaps = np.zeros((2, len(self.values), len(kinds), people.shape[1]))
            for m in np.flatnonzero(self.markets[:, t]):
                given[m] = evaluate(self.conditions[m], columns)
                gaps[m] = np.where(given[m], evaluate(self.means[m], columns) - self.values[m], 0)
            yield Cells(kind.ravel(), given, gaps)

    def parts(self, sample: "Sample") -> Parts:
        """Only the products that differ from the outside good, in a part, get a row for it."""
        found = []
        for (kind, given, gaps), weights in zip(self.cells(sample), sample.weights, strict=True):
            both = np.concatenate([gaps, given]) * weights
            outside = both[:, kind[0]].copy()
            both -= outside[:, None]
            part, product = np.take(both.any(2), kind[1:], 1).nonzero()
            found.append((outside.sum(1), part, product, both[part, kind[1:][product]]))
        shape = len(found), max(len(each[1]) for each in found)
        result = Parts(
            np.array([each[0] for each in found]),
            np.zeros(shape, np.int64),
            np.zeros(shape, np.int64),
            np.zeros((*shape, sample.most_consumers)),
        )
        for t, (_, part, product, values) in enumerate(found):
            result.part[t, : len(part)], result.product[t, : len(part)] = part, product
            result.values[t, : len(part), : values.shape[1]] = values
        return result

    def covariance(
        self, sample: "Sample", probabilities: Callable[[int], Array] | None = None
    ) -> Array:
        """(M, M) that of the survey's means. Each market is as likely as its weights' sum.

        probabilities: a market's, (J, I). By default all its consumers are alike.
        """
        size, members = len(self.values), sample.market_rows()
        cross = np.zeros((2 * size, 2 * size))
        for t, (kind, given, gaps) in enumerate(self.cells(sample)):
            weights, of_kind = sample.weights[t], np.eye(given.shape[1])[kind].T
            alike = sample.shares[members[t], None] / weights.sum() * np.ones(len(weights))
            inside = alike if probabilities is None else probabilities(t)
            masses = of_kind @ np.vstack([1 - inside.sum(0), inside]) * weights
            both = np.concatenate([gaps, given]).reshape(2 * size, -1)
            cross += both * masses.ravel() @ both.T
        counted = np.diag(cross)[size:]
        centred = np.hstack([np.eye(size), -np.diag(np.diag(cross, size) / counted)])
        same, totals = self.surveys[:, None] == self.surveys, [x.sum() for x in sample.weights]
        each = (same @ self.markets) @ totals / self.observations  # the mass of one respondent
        return same * each * (centred @ cross @ centred.T) / np.outer(counted, counted)

    def is_like(self, other: "Survey | None") -> bool:
        names = "labels", "values", "observations", "surveys", "markets"
        return other is not None and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in names
        )
