"""What the data imply at θ, market by market: δ, costs, the Jacobian, and their derivatives.

Every estimator is a function of these. One chunk of markets is in memory at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import torch
from torch import Tensor

from blpmle.core.layout import OUTPUT, Array, Batch, Markets
from blpmle.core.layout.batch import LIGHT_WORK
from blpmle.core.market import automatic, closed_forms, odds
from blpmle.core.market.inversion import SOLVERS, first_guess
from blpmle.core.market.micro import survey_parts
from blpmle.core.market.systems import allows_single


@dataclass(frozen=True)
class Terms:
    """The implied quantities at S points. Iteration gives each point's.

    The last dimension holds a value, and then its K derivatives in θ.
    """

    levels: Tensor  # (S, N, 2, 1 + K) δ and c; without a supply side, c is zero
    values: Tensor  # likewise δ and g(c), the cost or its log, less any term in output
    jacobians: Tensor  # (S, T, 1 + K) log |J_t|; T is zero if they were not asked for
    inverted: Tensor  # (S, T) whether the market's shares could be inverted
    rough: bool = False  # whether they are good to only five digits or so
    parts: Tensor | None = None  # (S, T, 2 M, 1 + K) those of any micro moments
    gross: Tensor | None = None  # (S, N, 1 + K) g(c), if `values` has it less a term

    def __iter__(self) -> Iterator["Terms"]:
        levels = self.levels.unbind()
        values = levels if self.values is self.levels else self.values.unbind()
        parts = self.jacobians.unbind(), self.inverted.unbind()
        sums, gross = (repeat(None) if x is None else x.unbind() for x in (self.parts, self.gross))
        return map(Terms, levels, values, *parts, repeat(self.rough), sums, gross)

    @classmethod
    def stack(cls, points: Sequence["Terms"]) -> "Terms":
        """The terms of several points, in levels."""
        levels = torch.stack([terms.levels for terms in points])
        markets = min(len(terms.jacobians) for terms in points)
        jacobians = torch.stack([terms.jacobians[:markets] for terms in points])
        inverted = torch.stack([terms.inverted for terms in points])
        parts = [terms.parts for terms in points if terms.parts is not None]
        sums = torch.stack(parts) if parts else None
        return cls(levels, levels, jacobians, inverted, any(x.rough for x in points), sums)

    @property
    def outcomes(self) -> Tensor:
        """(S, 2, N)."""
        return self.values[..., 0].mT

    @property
    def derivatives(self) -> Tensor:
        """(S, 2, N, K)."""
        return self.values[..., 1:].transpose(-2, -3)

    @property
    def costs(self) -> Tensor:
        """(S, N) before any floor."""
        return self.levels[..., 1, 0]

    @property
    def cost_index(self) -> Tensor:
        """(S, N, 1 + K) g(c)."""
        return self.values[..., 1, :] if self.gross is None else self.gross

    @property
    def log_jacobians(self) -> Tensor:
        return self.jacobians[..., 0]

    @property
    def d_log_jacobians(self) -> Tensor:
        return self.jacobians[..., 1:]

    def transformed(
        self, batch: Batch, samples: Tensor, theta: Array, floors: Tensor | None = None
    ) -> "Terms":
        """With the `values` of the batch's cost equation. floors: on costs, for each sample."""
        terms = self
        if batch.form.log_costs:
            terms = self.in_logs(
                batch.present[samples], None if floors is None else floors[samples]
            )
        if OUTPUT not in batch.form.places:
            return terms
        k, values = batch.form.place(OUTPUT).start, terms.values.clone()
        output = batch.by_row([sample.output for sample in batch.samples])[samples]
        values[:, :, 1, 0] -= torch.tensor(theta[:, k, None]) * output
        values[:, :, 1, 1 + k] -= output
        return replace(terms, values=values, gross=terms.values[:, :, 1])

    def in_logs(self, present: Tensor, floor: Tensor | None) -> "Terms":
        """With g the logarithm. Without a floor, (S,), a cost at or under zero has no value."""
        kept = self.costs if floor is None else torch.maximum(self.costs, floor[:, None])
        kept, values = kept.masked_fill(~present, 1.0), self.levels.clone()
        values[:, :, 1].mul_(((kept == self.costs) / kept)[..., None])
        values[:, :, 1, 0] = kept.log()
        return replace(self, values=values)


@torch.no_grad()
def evaluate(
    batch: Batch,
    samples: Tensor,
    theta: Tensor,
    guess: Tensor | None = None,
    *,
    invert: bool = True,
    jacobian: bool = False,
    rough: bool = False,
) -> Terms:
    """The terms of `samples[s]` at `theta[s]`, in levels.

    guess: δ to start the inversion from, (S, N); without `invert`, δ itself.
    rough: whether single precision will do, where the closed forms apply.
    """
    count, width = len(theta), 1 + theta.shape[1]
    by_row = theta.new_zeros(count, batch.row_count + 1, 2, width)
    by_market = theta.new_zeros(count, batch.market_count * jacobian, width)
    inverted = torch.ones(count, batch.market_count, dtype=torch.bool)
    survey = batch.parts
    parts = survey and theta.new_zeros(count, *survey.base.shape, width)
    solver = batch.inversion if invert else None
    rough = rough and solver == "newton" and allows_single(batch)
    # Small samples gain nothing by it, and are spared compiling the loops a second time.
    if single := rough and batch.work > LIGHT_WORK:
        theta, guess = theta.float(), None if guess is None else guess.float()
    for points, markets in batch.chunks(samples, single):
        # The closed forms keep no graph, and this makes each of many small operations cheaper.
        with torch.inference_mode(batch.form.is_logit), torch.no_grad():
            local = theta[points]
            delta = first_guess(markets, local) if guess is None else markets.gather(guess, points)
            rows, log_jacobian, solved, p = _implied(markets, local, delta, solver, jacobian)
            if survey is not None and parts is not None:
                sums = survey_parts(survey, markets, local, rows[:, :, 0], p)
                parts[points, markets.market] = sums.double()
            markets.scatter(rows.double(), points, by_row)
            if solved is not None:
                inverted[points, markets.market] = solved
            if log_jacobian is not None:
                by_market[points, markets.market] = log_jacobian.double()
    levels = by_row[:, :-1]
    return Terms(levels, levels, by_market, inverted, rough, parts)


def _implied(
    markets: Markets, theta: Tensor, delta: Tensor, solver: str | None, jacobian: bool
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """The rows, log |J|, which markets were solved, and the logit's choice probabilities."""
    solved, fast = None, markets.form.is_logit
    if solver is not None and not (fast and solver == "newton"):
        (delta, solved), solver = SOLVERS[solver](markets, theta, delta), None
    if not fast:
        return *automatic.implied(markets, theta, delta, jacobian), solved, None
    p, delta, found = odds.choices(markets, theta, delta, solver is not None)
    rows, log_jacobian = closed_forms.implied(markets, theta, delta, p, jacobian)
    return rows, log_jacobian, solved if found is None else found, p
