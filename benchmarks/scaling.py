"""Time and peak memory of large problems, each measured in a process of its own."""

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

import workloads
from blpmle import BLPWarning
from blpmle.core.estimators.procedures import maximum_likelihood
from blpmle.core.layout import Batch, Sample, at_outcome
from blpmle.core.likelihood import Likelihood
from blpmle.core.market.equilibrium import solve_prices
from blpmle.integration import halton
from replication.automobile import specification as automobile
from replication.simulation.design import BETA, MARKETS, THETA, generate
from speed import blp_start, timed

ROWS_PER_SMALL_MARKET = 5.55  # a little under the average, so that there are enough rows


def memory() -> Iterator[str]:
    seconds, gigabytes = _isolated(_large_markets, 1_000)
    yield f"10 × 1,000 products, 1,000 draws, a gradient: {seconds:.1f} s, {gigabytes:.2f} GB"
    seconds, gigabytes = _isolated(_many_draws, 10_000)
    yield f"automobiles with 10,000 draws, a whole fit: {seconds:.0f} s, {gigabytes:.2f} GB"


def markets() -> Iterator[str]:
    """A whole MLE fit from one start, with standard errors."""
    for count in (20, 200, 2_000):
        seconds, gigabytes = _isolated(_many_markets, count)
        yield (
            f"{count:,} markets: {seconds:.2f} s, {1000 * seconds / count:.1f} ms a market, "
            f"{gigabytes:.2f} GB"
        )


def a_million_rows() -> Iterator[str]:
    """Default fits of small markets with product and market effects, from the table on."""
    for method in ("fit_gmm", "fit_mle"):
        case = partial(_small_markets, method)
        tenth, _ = _isolated(case, 100_000)
        seconds, gigabytes = _isolated(case, 1_000_000)
        yield (
            f"{method}: {seconds:.0f} s and {gigabytes:.1f} GB; "
            f"{seconds / tenth:.1f} × the {tenth:.1f} s of 100,000 rows"
        )


def _small_markets(method: str, rows: int) -> float:
    warnings.simplefilter("ignore", BLPWarning)
    workloads.small_markets(500, method)()  # loads the compiled loops
    fit, seconds = timed(workloads.small_markets(round(rows / ROWS_PER_SMALL_MARKET), method))
    assert fit.converged
    assert len(fit.residuals()) >= rows
    return seconds


def _isolated(case: Callable[[int], float], size: int) -> tuple[float, float]:
    # A spawned child starts with its parent's peak on Linux; the fork server's children do not.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, case, size).result()


def _measure(case: Callable[[int], float], size: int) -> tuple[float, float]:
    return case(size), peak()


def peak() -> float:
    """The most memory that this process has held, in GB."""
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _fit(sample: Sample, start: np.ndarray) -> float:
    (estimate,), seconds = timed(
        lambda: maximum_likelihood(Likelihood(Batch([sample])), [start[None]])
    )
    assert estimate.best.converged
    assert np.isfinite(estimate.std_errors[0])
    return seconds


def _large_markets(size: int) -> float:
    rng, rows = np.random.default_rng(0), np.arange(10 * size)
    x, w = rng.uniform(size=(2, len(rows)))
    xi, u = rng.normal(0, 0.45, (2, len(rows)))
    regressors, costs = np.c_[np.ones_like(x), x, w], 2 + x + 0.2 * w + u
    rule = halton(2, size, 0)
    (template,) = generate(0, "no_covariance", [0])
    draft = Sample(
        template.sample.form,
        market=rows // size,
        firm=rows // 20,
        shares=np.zeros_like(x),
        prices=costs + 1,
        demand=regressors[:, :2],
        cost=regressors,
        characteristics=np.c_[costs + 1, x, costs + 1],
        nodes=[np.vstack([-np.ones(size), rule.nodes.T])] * 10,
        weights=[rule.weights] * 10,
    )
    batch = Batch([draft])
    by_row = batch.by_row([draft.demand @ BETA + xi]), batch.by_row([costs])
    found = solve_prices(batch, THETA[None], *by_row)
    assert found.solved.all()
    sample = at_outcome(draft, found.prices[0], found.shares[0])
    (point,), seconds = timed(lambda: Likelihood(Batch([sample]))([0], THETA[None]))
    np.testing.assert_allclose(point.implied.costs, costs, atol=1e-8)
    return seconds


def _many_draws(size: int) -> float:
    model = automobile.model(automobile.fresh_draws(halton, size, 0))
    return _fit(model._specification.sample, blp_start())


def _many_markets(count: int) -> float:
    """Joins replications of the study into one data set."""
    replications = generate(0, "low_covariance", range(count // MARKETS))
    parts = [replication.sample for replication in replications]
    by_row = ("firm", "shares", "prices", "demand", "cost", "characteristics")
    sample = replace(
        parts[0],
        market=np.concatenate([part.market + k * MARKETS for k, part in enumerate(parts)]),
        nodes=[parts[0].nodes[0]] * count,
        weights=[parts[0].weights[0]] * count,
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in by_row},
    )
    return _fit(sample, replications[0].starts[0])
