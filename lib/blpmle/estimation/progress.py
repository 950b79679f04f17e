"""A line on standard error that shows a long search at work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from blpmle.core.search.driver import Progress

DELAY = 3.0  # seconds; a fit that is over by then prints nothing


@contextmanager
def reporter(label: str, shown: bool, maximising: bool) -> Iterator[Progress | None]:
    if not shown or sys.stderr is None:
        yield None
        return
    sign, name = (-1, "log-likelihood") if maximising else (1, "objective")
    with tqdm(
        desc=label,
        file=sys.stderr,
        delay=DELAY,
        mininterval=0.5 if sys.stderr.isatty() else 10,  # a log file keeps every update
        bar_format="{desc}: {n} evaluations in {elapsed}{postfix}",
    ) as bar:

        def update(evaluations: int, value: float) -> None:
            bar.set_postfix_str(f"{name} {sign * value:.3f}", refresh=False)
            bar.update(evaluations)

        yield update
