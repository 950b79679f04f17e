"""Runs many searches together, so that each round of their requests is one batched evaluation.

A search is a coroutine. It never calls the objective: it yields a `Request`, and is sent the
evaluated points. So the code of a search reads as if it ran alone, while the driver evaluates the
requests of every start of every sample in one call.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.search.merging import QuadraticModel, find_merges
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.policies import Policies

# In a round of fewer multiplications than this, torch's overhead for each call dominates, and
# single precision saves less than a second call costs.
SMALL_ROUND_WORK = 20_000_000


class Request(NamedTuple):
    """What a search yields. The reply is a list with one point for each item wanted.

    Attributes:
        wanted: Values of θ to evaluate. Or points whose markets are already solved, at which only
            the objective itself is computed.
        near: A point from which to predict δ.
        invert: Whether to invert the shares. If not, the predicted δ is taken as exact.
        approximate: Whether an approximate evaluation will do.
        model: The search's quadratic model, if the search may be merged with a better one.
    """

    wanted: Sequence[Array] | Sequence[Point]
    near: Point | None = None
    invert: bool = True
    approximate: bool = False
    model: QuadraticModel | None = None


Result = TypeVar("Result")
Search: TypeAlias = Generator[Request, list[Point], Result]


class Route(NamedTuple):
    """How a request is evaluated. Requests with the same route share one call of the objective."""

    reuse: bool
    predict: bool
    invert: bool
    approximate: bool


class Job(NamedTuple):
    """One item of a request."""

    search: int
    sample: int
    wanted: Any  # a value of θ, or a point to reuse
    near: Any  # a point, if the route predicts δ


def drive(
    objective: Objective, searches: Sequence[tuple[int, Search[Result]]], policies: Policies
) -> list[tuple[Result, list[int]]]:
    """Run searches in rounds, until each has ended or has been merged with another.

    Args:
        objective: Evaluates the requests.
        searches: Pairs of a sample's index in the objective's batch and a search on that sample.
        policies: The shortcuts that are on.

    Returns:
        A pair for each search that ran to its end: its result, and the positions in `searches` of
        itself and then of the searches that were merged with it.
    """
    samples = [sample for sample, _ in searches]
    results: dict[int, Result] = {}
    members = {number: [number] for number in range(len(searches))}
    models: dict[int, dict[int, QuadraticModel]] = {sample: {} for sample in samples}
    # A coroutine is started by sending it None.
    replies: dict[int, Any] = dict.fromkeys(members)
    while replies:
        requests: dict[int, Request] = {}
        for number, reply in replies.items():
            sample, search = searches[number]
            try:
                request = search.send(reply)
            except StopIteration as stop:
                results[number] = stop.value
                continue
            requests[number] = request
            models[sample].pop(number, None)
            if request.model is not None:
                models[sample][number] = request.model

        for sample_models in models.values():
            for follower, leader in find_merges(sample_models, requests, policies):
                members[leader] += members.pop(follower)
                del requests[follower]
                del sample_models[follower]

        replies = {}
        for route, jobs in _group_by_route(objective, requests, samples, policies).items():
            for job, point in zip(jobs, evaluate_jobs(objective, route, jobs), strict=True):
                replies.setdefault(job.search, []).append(point)
    return [(results[number], merged) for number, merged in members.items()]


def evaluate_jobs(objective: Objective, route: Route, jobs: Sequence[Job]) -> list[Point]:
    """Evaluate jobs that share a route in one call, and return a point for each."""
    _, samples, wanted, near = zip(*jobs, strict=True)
    if route.reuse:
        return objective.reuse(samples, wanted)
    if route.approximate:
        objective = objective.but(approximate=True)
    return objective(samples, np.array(wanted), near if route.predict else None, route.invert)


def _group_by_route(
    objective: Objective, requests: dict[int, Request], samples: Sequence[int], policies: Policies
) -> dict[Route, list[Job]]:
    """Sort the items of one round's requests into as few calls as is worthwhile."""
    groups: dict[Route, list[Job]] = {}
    for number, request in requests.items():
        wants_prediction = policies.predict_delta or not request.invert
        route = Route(
            reuse=isinstance(request.wanted[0], Point),
            predict=wants_prediction and request.near is not None,
            invert=request.invert,
            approximate=request.approximate,
        )
        jobs = [Job(number, samples[number], item, request.near) for item in request.wanted]
        groups.setdefault(route, []).extend(jobs)

    work = sum(map(len, groups.values())) * objective.batch.work
    if policies.combine_precisions and work < SMALL_ROUND_WORK:
        for route in list(groups):
            exact_route = route._replace(approximate=False)
            if route.approximate and exact_route in groups:
                groups[exact_route] += groups.pop(route)
    return groups
