"""Speed, as ratios to PyBLP and to the paper's own method. Each case yields lines of a report."""

import time
import warnings
from collections.abc import Callable, Iterator
from statistics import median
from typing import TypeVar

import numpy as np
import torch

import peer
import plain
from blpmle.core.estimators import Estimate, maximum_likelihood, two_step_gmm
from blpmle.core.likelihood import Likelihood
from blpmle.core.moments import Moments, Weighting
from blpmle.core.panel import Panel
from replication.automobile import specification as automobile
from replication.seeds import SEEDS
from replication.simulation.design import generate
from replication.simulation.estimate import gmm, run_block

Result = TypeVar("Result")
SCENARIO, REPLICATIONS = "low_covariance", 20


def timed(function: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result, and the median CPU time."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        result = function()
        times.append(time.process_time() - started)
    return result, median(times)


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

    ours, gmm_time = timed(our_gmm, 3)
    mle, mle_time = timed(our_mle, 3)
    assert ours.best.converged
    assert mle.best.converged
    yield f"GMM: {gmm_time:.2f} s, gradient {np.abs(ours.best.point.gradient).max():.0e}"
    yield f"MLE with standard errors: {mle_time:.2f} s"
    for label, warm in peer.VARIANTS.items():
        (estimates, errors, gradient), peer_time = timed(
            lambda w=warm: peer.automobile_gmm(start, w)
        )
        gap = max(np.abs(estimates - ours.parameters).max(), np.abs(errors - ours.std_errors).max())
        assert gap < 0.002, f"PyBLP's estimates or errors differ from ours by {gap}"
        yield (
            f"{label}: {peer_time:.1f} s, gradient {gradient:.0e}, largest gap {gap:.0e}; "
            f"{peer_time / gmm_time:.1f} × our GMM, {peer_time / mle_time:.1f} × our MLE"
        )


def simulated_fits() -> Iterator[str]:
    """Each side builds its instruments, and takes three first steps and one second step."""
    seed, indices = SEEDS["simulation"], range(REPLICATIONS)
    replications = generate(seed, SCENARIO, indices)
    ours, gmm_time = timed(lambda: gmm(Panel([r.sample for r in replications]), replications), 3)
    _, alone_time = timed(lambda: [gmm(Panel([r.sample]), [r]) for r in replications])
    _, all_time = timed(lambda: run_block(seed, SCENARIO, indices))
    gradient = max(np.abs(e.best.point.gradient[~e.best.boundary]).max() for e in ours)
    yield f"GMM: {gmm_time / REPLICATIONS:.3f} s a replication, largest gradient {gradient:.0e}"
    yield f"GMM, one replication at a time: {alone_time / REPLICATIONS:.3f} s"
    yield f"Data and all four estimators: {all_time / REPLICATIONS:.3f} s"

    for label, warm in peer.VARIANTS.items():
        with warnings.catch_warnings(action="ignore"):
            fits = [
                timed(
                    lambda r=r, w=warm: peer.simulated_gmm(peer.simulated_problem(r), r.starts, w)
                )
                for r in replications
            ]
        gaps = np.array(
            [
                np.abs(peer.theta(theirs) - estimate.best.point.theta).max()
                for (theirs, _), estimate in zip(fits, ours, strict=True)
            ]
        )
        assert gaps.max() < 0.002, f"PyBLP's optimum differs in {np.flatnonzero(gaps >= 0.002)}"
        peer_time = sum(seconds for _, seconds in fits)
        yield (
            f"{label}: {peer_time / REPLICATIONS:.2f} s, largest gap {gaps.max():.0e}; "
            f"{peer_time / gmm_time:.1f} × our GMM, {peer_time / alone_time:.1f} × one at a time, "
            f"{peer_time / all_time:.1f} × all four"
        )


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
