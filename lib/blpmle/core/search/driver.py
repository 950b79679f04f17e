"""Runs many searches together, so that each round of their requests is one batched evaluation."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.search.objective import Objective, Point

Last = TypeVar("Last")

# Two searches are in one basin once the minima of their models are this close: in natural units,
# and in the objective, where 1/2 is a standard error of the likelihood.
SAME_PLACE, SAME_LEVEL = 0.1, 0.5
# A search also gives way once it stands in the bowl of a better one that has little left to gain:
# this near, by the same two measures, with the value and slope that the bowl has, up to a factor.
BOWL_PLACE, BOWL_LEVEL, LITTLE, FACTOR = 1.5, 10.0, 1.0, 3.0
ROUGH_WORK = 20_000_000  # multiplications, under which torch's cost for each call dominates


class Heading(NamedTuple):
    """Where a search is, and its model of the objective there, all in natural units."""

    place: Array
    value: float
    gradient: Array
    hessian: Array
    step: Array | None  # to the model's minimum, if that is within reach

    def takes_in(self, other: "Heading") -> bool:
        """Whether the other search would only find this one's minimum again."""
        if self.step is None:
            return False
        apart, gain = other.place - self.place - self.step, -self.gradient @ self.step / 2
        if other.step is not None and np.abs(ends := apart + other.step).max() < SAME_PLACE:
            return bool(max(ends @ x.hessian @ ends for x in (self, other)) / 2 < SAME_LEVEL)
        rise = apart @ self.hessian @ apart / 2
        if gain > LITTLE or rise > BOWL_LEVEL or np.abs(apart).max() > BOWL_PLACE:
            return False
        found = other.value - self.value + gain, other.gradient @ apart / 2
        return all(rise / FACTOR < each < rise * FACTOR for each in found)


class Request(NamedTuple):
    """What a search yields. It is sent a point for each of those wanted."""

    wanted: Sequence[Array] | Sequence[Point]  # values of θ, or another objective's points
    near: Point | None = None  # to predict δ from
    invert: bool = True  # False where that prediction is good enough as it is
    rough: bool = False  # whether single precision will do
    heading: Heading | None = None  # given by a search that may give way to a better one


def drive(
    objective: Objective, searches: Sequence[tuple[int, Generator[Request, list[Point], Last]]]
) -> list[tuple[Last, list[int]]]:
    """Runs (sample, coroutine) pairs to their ends.

    Returns each end with the numbers of the searches that it stands for, its own first.
    """
    results: dict[int, Last] = {}
    replies: dict[int, list[Point] | None] = dict.fromkeys(range(len(searches)))
    followers = {number: [number] for number in replies}
    headings: dict[int, dict[int, Heading]] = {sample: {} for sample, _ in searches}
    while replies:
        requests = {}
        for number, reply in replies.items():
            sample, search = searches[number]
            try:
                requests[number] = next(search) if reply is None else search.send(reply)
            except StopIteration as stop:
                results[number] = stop.value
            else:
                headings[sample].pop(number, None)
                if (heading := requests[number].heading) is not None:
                    headings[sample][number] = heading
        for known in headings.values():
            for number, leader in _overtaken(known, requests):
                followers[leader] += followers.pop(number)
                del requests[number], known[number]
        replies = {**_answer(objective, {n: (searches[n][0], r) for n, r in requests.items()})}
    return [(results[number], members) for number, members in followers.items()]


def _overtaken(headings: dict[int, Heading], running: dict[int, Request]) -> list[tuple[int, int]]:
    """Each search that is heading where a better one is, with that one."""
    leaders: list[int] = []
    pairs = []
    for number in sorted(headings, key=lambda number: headings[number].value):
        same = (other for other in leaders if headings[other].takes_in(headings[number]))
        if number in running and (leader := next(same, None)) is not None:
            pairs.append((number, leader))
        else:
            leaders.append(number)
    return pairs


def _answer(
    objective: Objective, requests: dict[int, tuple[int, Request]]
) -> dict[int, list[Point]]:
    # Requests go together when their terms are found in the same way.
    rounds: dict[tuple[bool, bool, bool, bool], list[tuple[int, int, Any, Point | None]]] = {}
    for number, (sample, (wanted, near, invert, rough, _)) in requests.items():
        kind = isinstance(wanted[0], Point), near is not None, invert, rough
        rounds.setdefault(kind, []).extend((number, sample, each, near) for each in wanted)
    if sum(map(len, rounds.values())) * objective.batch.work < ROUGH_WORK:
        # Single precision would save less than a second round costs.
        for kind in [kind for kind in rounds if kind[3] and (*kind[:3], False) in rounds]:
            rounds[*kind[:3], False] += rounds.pop(kind)
    answers: dict[int, list[Point]] = {}
    for (known, warm, invert, rough), asked in rounds.items():
        numbers, samples, wanted, nearby = zip(*asked, strict=True)
        if known:
            points = objective.reuse(samples, wanted)
        else:
            evaluate = objective.but(rough=True) if rough else objective
            points = evaluate(samples, np.array(wanted), nearby if warm else None, invert)
        for number, point in zip(numbers, points, strict=True):
            answers.setdefault(number, []).append(point)
    return answers
