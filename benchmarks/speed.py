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
from blpmle import Fit, Model, simulate
from blpmle.core.estimators.procedures import Estimate, gmm
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Array, Batch
from blpmle.core.likelihood import Likelihood
from replication.automobile import specification as automobile
from replication.automobile.estimates import gmm_cg
from replication.seeds import SEEDS
from replication.simulation.design import Replication, generate
from replication.simulation.estimate import moments, run_block

Result = TypeVar("Result")

# The block of the simulation study that is timed.
SCENARIO = "low_covariance"
REPLICATIONS = 20
PEER = "PyBLP loosened"
# A fit is a straggler if it costs more than this many times the median fit.
STRAGGLER = 4
# The seeds among which stragglers are counted. The search was tuned on other seeds.
SEEDS_TRIED = range(2_000, 2_300)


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


def around_peer(ours: list[str]) -> list[str]:
    return [*ours, *ours, PEER, *ours, *ours]


def blp_start() -> Array:
    return automobile.printed("blp_1995")[automobile.NONLINEAR].to_numpy()


def automobile_mle() -> Fit:
    """The likelihood on the paper's draws, from BLP's estimates."""
    model = automobile.model(automobile.symmetric_draws())
    return model.fit_mle(automobile.printed("blp_1995"), starts=1, progress=False)


def automobile_fits() -> Iterator[str]:
    """Each side reads the data, builds its problem, searches, and computes standard errors."""

    runs = {
        "gmm": lambda: gmm_cg(automobile.model(automobile.original_draws())),
        "mle": automobile_mle,
        PEER: lambda: peer.automobile_gmm(blp_start()),
    }
    with warnings.catch_warnings(action="ignore"):
        results, times = in_turn(runs, around_peer(["gmm", "mle"]))
    ours, (estimates, errors, gradient) = results["gmm"], results[PEER]
    assert results["mle"].converged
    gap = max(np.abs(estimates - ours.estimates).max(), np.abs(errors - ours.std_errors).max())
    assert gap < 0.002, f"PyBLP's estimates or errors differ from ours by {gap}"
    yield f"{PEER}: {times[PEER]:.1f} s, gradient {gradient:.0e}, largest gap {gap:.0e}"
    for name, label in {"gmm": "GMM", "mle": "MLE with standard errors"}.items():
        yield f"{label}: {times[name]:.2f} s; {times[PEER] / times[name]:.1f} × PyBLP"


def simulated_fits() -> Iterator[str]:
    """Each side builds its instruments, and takes three first steps and one second step."""
    seed, indices = SEEDS["simulation"], range(REPLICATIONS)
    replications = generate(seed, SCENARIO, indices)

    def their_gmm() -> list[Array]:
        problems = ((peer.simulated_problem(r), r.starts) for r in replications)
        with warnings.catch_warnings(action="ignore"):
            return [peer.theta(peer.simulated_gmm(*problem)) for problem in problems]

    def our_gmm(some: list[Replication]) -> list[Estimate]:
        objective = moments(Batch([r.sample for r in some]), some)
        return gmm(objective, [r.starts for r in some], Weighting())

    runs = {
        "GMM": lambda: our_gmm(replications),
        "GMM one at a time": lambda: [our_gmm([r]) for r in replications],
        "data and all four estimators": lambda: run_block(seed, SCENARIO, indices),
    }
    results, times = in_turn(runs | {PEER: their_gmm}, around_peer(list(runs)))
    ends = [estimate.best for estimate in results["GMM"]]
    gaps = np.abs(np.array(results[PEER]) - [end.point.theta for end in ends]).max(1)
    assert gaps.max() < 0.002, f"PyBLP's optimum differs in {np.flatnonzero(gaps >= 0.002)}"
    yield f"{PEER}: {times[PEER] / REPLICATIONS:.2f} s a replication, largest gap {gaps.max():.0e}"
    for name in runs:
        yield f"{name}: {times[name] / REPLICATIONS:.3f} s; {times[PEER] / times[name]:.1f} × PyBLP"


def straggler_model(seed: int) -> Model:
    """Thirty simulated markets with a random coefficient on price."""
    products = simulate(markets=30, parameters={"sigma[prices]": 0.2}, seed=seed)
    return Model(products, "1 + x + prices", "1 + x + w", "0 + x + prices")


def stragglers() -> Iterator[str]:
    """Default fits with a random price coefficient, where a start can fall among poles."""
    evaluated, costs = [], []

    class Counted(Likelihood):
        def assess(self, samples: torch.Tensor, *rest: Any) -> Any:
            evaluated.append(len(samples))
            return super().assess(samples, *rest)

    for seed in SEEDS_TRIED:
        model = straggler_model(seed)
        evaluated.clear()
        with warnings.catch_warnings(action="ignore"):
            _, seconds = timed(partial(model.fit_mle, likelihood=Counted, progress=False))
        costs.append((seconds, sum(evaluated)))
    for name, cost in zip(("CPU seconds", "evaluations"), np.transpose(costs), strict=True):
        ratios = cost / np.median(cost)
        yield (
            f"{name}: median {np.median(cost):.3g}, at most {ratios.max():.1f} times that; "
            f"{np.sum(ratios > STRAGGLER)} of {len(cost)} fits over {STRAGGLER} times"
        )


def one_evaluation() -> Iterator[str]:
    """The likelihood and its gradient at BLP's estimates, with δ found from scratch."""
    model, theta = automobile.model(automobile.symmetric_draws())._specification, blp_start()
    likelihood = Likelihood(Batch([model.sample]))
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
    model, theta = automobile.model(automobile.symmetric_draws())._specification, blp_start()[None]
    likelihood = Likelihood(Batch([model.sample]))
    near = likelihood([0], theta)
    _, seconds = timed(lambda: likelihood([0], 1.01 * theta, near), 9)
    with torch.profiler.profile(with_flops=True) as recorded:
        _, total = timed(lambda: likelihood([0], 1.01 * theta, near))
    events = recorded.key_averages()
    flops = sum(event.flops for event in events if "mm" in event.key) / 1e9
    yield f"limit: {limit:.1f} GFLOP/s in a product of 1,500 × 1,500 matrices"
    yield (
        f"one step: {flops:.2f} GFLOP of matrix products in {seconds:.3f} s, "
        f"or {flops / seconds / limit:.0%} of the limit"
    )
    spent = sum(event.self_cpu_time_total for event in events if "mm" in event.key) / 1e6
    yield f"matrix products: {spent / total:.0%} of its time"
