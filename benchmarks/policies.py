"""What each policy of the search saves.

The rule, which was fixed before anything was measured: a policy stays if switching it off costs at
least 5% more CPU time on at least one workload. Each policy is switched off alone, with the others
on. The first pass is small. A policy whose largest cost in it is under 20% is measured again, on
more stragglers and with more repeats, and that second pass decides.

CPU time is noisy, so each line also counts the points that the searches evaluated.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import speed
from blpmle import Fit, Model, simulate
from blpmle.core.search import driver
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.policies import POLICY_NAMES, switched_off
from blpmle.core.search.precision import is_approximate
from replication.automobile import specification as automobile
from replication.automobile.estimates import gmm_cg
from replication.seeds import SEEDS
from replication.simulation.estimate import run_block

# A policy stays if switching it off adds at least this share to the time of some workload.
REQUIRED_SAVING = 0.05
# A policy that adds less than this share in the first pass is measured again.
CLEAR_SAVING = 0.20
# The number of simulated data sets that are fitted by default, by each estimator.
DEFAULT_DATA_SETS = 4
# Two fits found the same optimum if their estimates differ by less than this, relative to one plus
# the size of the estimate.
SAME_ESTIMATE = 1e-3
BASELINE = "all on"


class Pass(NamedTuple):
    """The size of a measurement."""

    stragglers: int  # the number of seeds, from the beginning of `speed.SEEDS_TRIED`
    repeats: int  # of each workload but the stragglers, whose many fits average out the noise


FIRST_PASS = Pass(stragglers=30, repeats=1)
SECOND_PASS = Pass(stragglers=150, repeats=5)

# A task runs some fits. For each it returns the estimates, the status and the number of optima.
Outcome = tuple[np.ndarray, str, int]
Task = Callable[[], list[Outcome]]


@dataclass
class Cost:
    """What one workload took under one setting of the policies."""

    seconds: float = 0.0
    counts: Counter[str] = field(default_factory=Counter)
    outcomes: list[Outcome] = field(default_factory=list)


def savings() -> Iterator[str]:
    """For each policy and workload, the cost of switching the policy off, and then the verdict."""
    yield "first pass"
    largest = yield from compare(POLICY_NAMES, FIRST_PASS)
    doubtful = [name for name in POLICY_NAMES if largest[name] < CLEAR_SAVING]
    if doubtful:
        yield "second pass"
        largest |= yield from compare(doubtful, SECOND_PASS)
    for name, extra in largest.items():
        verdict = "stays" if extra >= REQUIRED_SAVING else "does not earn its place"
        yield f"{name}: up to {extra:+.0%} without it, so it {verdict}"


def compare(policies: Sequence[str], size: Pass) -> Generator[str, None, dict[str, float]]:
    """Yields a line for each workload and policy. Returns each policy's largest relative cost."""
    largest = dict.fromkeys(policies, -np.inf)
    for workload, tasks in workloads(size.stragglers).items():
        repeats = 1 if workload == "stragglers" else size.repeats
        costs = measure(tasks, policies, repeats)
        baseline = costs[BASELINE]
        yield f"{workload}, {BASELINE}: {baseline.seconds:.2f} s; {_counts(baseline)}"
        for name in policies:
            extra = costs[name].seconds / baseline.seconds - 1
            largest[name] = max(largest[name], extra)
            changes = _changes(costs[name], baseline)
            yield f"  without {name}: {extra:+.0%}; {_counts(costs[name])}; {changes}"
    return largest


def measure(tasks: Sequence[Task], policies: Sequence[str], repeats: int) -> dict[str, Cost]:
    """The cost of some tasks with all policies on, and with each of the given ones off.

    The settings take turns on each task, in a random order, so that they share the machine's slow
    spells. A task's time is the median of its repeats.
    """
    settings = {BASELINE: ()} | {name: (name,) for name in policies}
    costs = {setting: Cost() for setting in settings}
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore"):
        tasks[0]()  # compiles the loops
        for task in tasks:
            times: dict[str, list[float]] = {setting: [] for setting in settings}
            for repeat in range(repeats):
                for setting in rng.permutation(list(settings)):
                    with switched_off(*settings[setting]), counting() as counts:
                        outcomes, seconds = speed.timed(task)
                    times[setting].append(seconds)
                    if repeat == 0:
                        costs[setting].counts += counts
                        costs[setting].outcomes += outcomes
            for setting, cost in costs.items():
                cost.seconds += median(times[setting])
    return costs


@contextmanager
def counting() -> Iterator[Counter[str]]:
    """Counts the searches' calls of an objective, and their points by how each was evaluated."""
    counts: Counter[str] = Counter()
    evaluate_jobs = driver.evaluate_jobs

    def counted(objective: Objective, route: driver.Route, jobs: list[driver.Job]) -> list[Point]:
        points = evaluate_jobs(objective, route, jobs)
        counts["calls"] += 1
        if route.reuse:
            counts["reused"] += len(points)
        else:
            counts.update("approximate" if is_approximate(point) else "exact" for point in points)
        return points

    with patch.object(driver, "evaluate_jobs", counted):
        yield counts


def workloads(stragglers: int) -> dict[str, list[Task]]:
    """The tasks of each workload. Those of `speed` are as it runs them."""
    defaults = [
        Model(simulate(markets=30, seed=seed), "1 + x + prices", "1 + x + w", "0 + x")
        for seed in range(DEFAULT_DATA_SETS)
    ]
    random_prices = [speed.straggler_model(seed) for seed in speed.SEEDS_TRIED[:stragglers]]
    return {
        "automobile MLE": [_task(speed.automobile_mle)],
        "automobile GMM": [_task(lambda: gmm_cg(automobile.model(automobile.original_draws())))],
        "default MLE": [_task(partial(model.fit_mle, progress=False)) for model in defaults],
        "default GMM": [_task(partial(model.fit_gmm, progress=False)) for model in defaults],
        "simulation": [_simulation_block],
        "stragglers": [_task(partial(model.fit_mle, progress=False)) for model in random_prices],
    }


def _task(run: Callable[[], Fit]) -> Task:
    def task() -> list[Outcome]:
        fit = run()
        ends = fit.optima
        return [(fit.estimates.to_numpy(), ends["message"].iloc[0], int(ends["converged"].sum()))]

    return task


def _simulation_block() -> list[Outcome]:
    fits = run_block(SEEDS["simulation"], speed.SCENARIO, range(speed.REPLICATIONS))
    return [(np.array(fit["estimate"]), fit["message"], fit["optima"]) for fit in fits]


def _counts(cost: Cost) -> str:
    kinds = ("calls", "exact", "approximate", "reused")
    return ", ".join(f"{cost.counts[kind]} {kind}" for kind in kinds)


def _changes(cost: Cost, baseline: Cost) -> str:
    """How many fits ended differently from the baseline's."""
    estimates = statuses = optima = 0
    for ours, theirs in zip(cost.outcomes, baseline.outcomes, strict=True):
        estimate, status, count = ours
        base_estimate, base_status, base_count = theirs
        if not np.allclose(estimate, base_estimate, SAME_ESTIMATE, SAME_ESTIMATE, equal_nan=True):
            estimates += 1
        if status != base_status:
            statuses += 1
        if count != base_count:
            optima += 1
    if estimates == statuses == optima == 0:
        return "same results"
    return f"{estimates} estimates, {statuses} statuses and {optima} counts of optima differ"
