"""Speed, as ratios to PyBLP and to the paper's own method. Each case yields lines of a report."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, TypeVar

import numpy as np
import torch

import peer
import plain
from blpmle.core.estimators.procedures import Estimate, maximum_likelihood, two_step_gmm
from blpmle.core.estimators.information import information
from blpmle.core.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.search.multistart import minimise
from replication.automobile import specification as automobile
from replication.seeds import SEEDS
from replication.simulation.design import generate
from replication.simulation.estimate import gmm, run_block

Result = TypeVar("Result")
SCENARIO, REPLICATIONS = "low_covariance", 20
PEERS = {"PyBLP's defaults": peer.DEFAULT, "PyBLP loosened": peer.LOOSE}


def timed(function: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result, and the median CPU time."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        result = function()
        times.append(time.process_time() - started)
    return result, median(times)


def in_turn(runs: dict[str, Callable[[], Any]], order: list[str]) -> tuple[dict, dict[str, float]]:
    """Each run's result and median time. Taking turns shares out a machine's slow spells."""
    results, times = {}, defaultdict(list)
    for name in order:
        results[name], seconds = timed(runs[name])
        times[name].append(seconds)
    return results, {name: median(values) for name, values in times.items()}


def around_peers(ours: list[str]) -> list[str]:
    """An order in which our runs come before, between and after the peers'."""
    return [name for label in PEERS for name in (*ours, label)] + ours


def automobile_fits() -> Iterator[str]:
    """Each side reads the data, builds its problem, searches, and computes standard errors."""
    start = automobile.printed_start(
        automobile.specification(automobile.original_draws()), "blp_1995"
    )

    def our_gmm() -> Estimate:
        model = automobile.specification(automobile.original_draws())
        moments = Moments(Panel([model.sample]), [automobile.instruments(model)])
        return two_step_gmm(moments, [start[None]], Weighting(model.clusters), True)[0]

    def our_mle() -> Estimate:
        model = automobile.specification(automobile.symmetric_draws())
        return maximum_likelihood(Likelihood(Panel([model.sample])), [start[None]])[0]

    peers = {label: partial(peer.automobile_gmm, start, effort) for label, effort in PEERS.items()}
    results, times = in_turn(
        {"gmm": our_gmm, "mle": our_mle, **peers}, around_peers(2 * ["gmm", "mle"])
    )
    ours = results["gmm"]
    assert ours.best.converged
    assert results["mle"].best.converged
    yield f"GMM: {times['gmm']:.2f} s, gradient {np.abs(ours.best.point.gradient).max():.0e}"
    yield f"MLE with standard errors: {times['mle']:.2f} s"
    for label in PEERS:
        (estimates, errors, gradient), seconds = results[label], times[label]
        gap = max(np.abs(estimates - ours.parameters).max(), np.abs(errors - ours.std_errors).max())
        assert gap < 0.002, f"PyBLP's estimates or errors differ from ours by {gap}"
        yield (
            f"{label}: {seconds:.1f} s, gradient {gradient:.0e}, largest gap {gap:.0e}; "
            f"{seconds / times['gmm']:.1f} × our GMM, {seconds / times['mle']:.1f} × our MLE"
        )


def simulated_fits() -> Iterator[str]:
    """Each side builds its instruments, and takes three first steps and one second step."""
    seed, indices = SEEDS["simulation"], range(REPLICATIONS)
    replications = generate(seed, SCENARIO, indices)

    def their_gmm(effort: peer.Effort) -> list[Array]:
        problems = ((peer.simulated_problem(r), r.starts) for r in replications)
        with warnings.catch_warnings(action="ignore"):
            return [peer.theta(peer.simulated_gmm(*problem, effort)) for problem in problems]

    runs = {
        "GMM": lambda: gmm(Panel([r.sample for r in replications]), replications),
        "GMM one at a time": lambda: [gmm(Panel([r.sample]), [r]) for r in replications],
        "data and all four estimators": lambda: run_block(seed, SCENARIO, indices),
    }
    peers = {label: partial(their_gmm, effort) for label, effort in PEERS.items()}
    results, times = in_turn(runs | peers, around_peers(list(runs)))
    ends = [estimate.best for estimate in results["GMM"]]
    gradient = max(np.abs(end.point.gradient[~end.boundary]).max() for end in ends)
    for name in runs:
        yield f"{name}: {times[name] / REPLICATIONS:.3f} s a replication"
    yield f"our largest gradient: {gradient:.0e}"
    for label in PEERS:
        gaps = np.abs(np.array(results[label]) - [end.point.theta for end in ends]).max(1)
        assert gaps.max() < 0.002, f"PyBLP's optimum differs in {np.flatnonzero(gaps >= 0.002)}"
        ratios = ", ".join(f"{times[label] / times[name]:.1f} × {name}" for name in runs)
        seconds = times[label] / REPLICATIONS
        yield f"{label}: {seconds:.2f} s, largest gap {gaps.max():.0e}; {ratios}"


def one_evaluation() -> Iterator[str]:
    """The likelihood and its gradient at BLP's estimates, with δ found from scratch."""
    model = automobile.specification(automobile.symmetric_draws())
    theta = automobile.printed_start(model, "blp_1995")
    likelihood = Likelihood(Panel([model.sample]))
    (point,), our_time = timed(lambda: likelihood([0], theta[None]), 5)
    (value, gradient), plain_time = timed(
        lambda: plain.likelihood_and_gradient(model.sample, theta)
    )
    np.testing.assert_allclose(np.r_[-point.value, -point.gradient], np.r_[value, gradient], 1e-7)
    yield f"closed form: {our_time:.3f} s"
    yield f"Hessian tensors: {plain_time:.1f} s; {plain_time / our_time:.0f} × ours"


def profile() -> Iterator[str]:
    """Where a step of the automobile MLE spends its time, against the machine's best product."""
    square = torch.rand(1_500, 1_500, dtype=torch.float64)
    limit = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[1] / 1e9
    model = automobile.specification(automobile.symmetric_draws())
    theta = automobile.printed_start(model, "blp_1995")[None]
    likelihood = Likelihood(Panel([model.sample]))
    near = likelihood([0], theta)
    _, seconds = timed(lambda: likelihood([0], 1.01 * theta, near), 9)
    with torch.profiler.profile(with_flops=True) as recorded:
        likelihood([0], 1.01 * theta, near)
    events = recorded.key_averages()
    flops = sum(event.flops for event in events if "mm" in event.key) / 1e9
    yield f"limit: {limit:.1f} GFLOP/s in a product of 1,500 × 1,500 matrices"
    yield (
        f"one step: {flops:.2f} GFLOP of matrix products in {seconds:.3f} s, "
        f"or {flops / seconds / limit:.0%} of the limit"
    )
    kinds = {
        "matrix products": ("mm",),
        "factors, solves and inverses": ("linalg", "cholesky"),
        "softmax": ("softmax",),
    }
    total = left = sum(event.self_cpu_time_total for event in events)
    for kind, marks in kinds.items():
        spent = sum(e.self_cpu_time_total for e in events if any(mark in e.key for mark in marks))
        left -= spent
        yield f"{kind}: {spent / total:.0%}"
    yield f"elementwise arithmetic, sums and copies: {left / total:.0%}"


def budget() -> Iterator[str]:
    """How many evaluations each automobile fit takes, and what its standard errors cost."""
    counts: list[int] = []
    model = automobile.specification(automobile.original_draws())
    start = [automobile.printed_start(model, "blp_1995")[None]]
    moments = Moments(Panel([model.sample]), [automobile.instruments(model)])
    two_step_gmm(moments, start, Weighting(model.clusters), True, lambda n, _: counts.append(n))
    yield f"GMM: {sum(counts)} evaluations in its two searches"

    counts.clear()
    likelihood = Likelihood(Panel([automobile.specification(automobile.symmetric_draws()).sample]))
    (optima,), search = timed(
        lambda: minimise(likelihood, start, progress=lambda n, _: counts.append(n))
    )
    _, hessian = timed(lambda: information(likelihood, [0], [optima[0].point]))
    share = hessian / (search + hessian)
    yield f"MLE: {sum(counts)} evaluations, and a Hessian that takes {share:.0%} of the time"
