"""A line on standard error that shows a long search at work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from blpmle.core.search.objective import Progress

DELAY = 3.0  # seconds; a fit that is over by then prints nothing


def bar(label: str, shown: bool, **options: Any) -> tqdm:
    shown = shown and sys.stderr is not None
    interval = 0.5 if shown and sys.stderr.isatty() else 10  # a log file keeps every update
    return tqdm(desc=label, file=sys.stderr, disable=not shown, mininterval=interval, **options)


@contextmanager
def reporter(label: str, shown: bool, maximising: bool) -> Iterator[Progress | None]:
    if not shown:
        yield None
        return
    sign, name = (-1, "log-likelihood") if maximising else (1, "objective")
    layout = "{desc}: {n} evaluations in {elapsed}{postfix}"
    with bar(label, shown, delay=DELAY, bar_format=layout) as line:

        def update(evaluations: int, value: float) -> None:
            line.set_postfix_str(f"{name} {sign * value:.3f}", refresh=False)
            line.update(evaluations)

        yield update
