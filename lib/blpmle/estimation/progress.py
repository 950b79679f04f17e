"""A line on standard error that shows a long search at work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm  # torch imports it in any case

from blpmle.core.search.objective import Progress

# A search that is over within this many seconds prints nothing.
DELAY = 3.0

# The least number of seconds between two updates on a terminal.
TERMINAL_INTERVAL = 0.5

# The same for a log file, which keeps every update.
FILE_INTERVAL = 10.0


def bar(label: str, shown: bool, **options: Any) -> tqdm:
    """A progress bar on standard error.

    Args:
        label: what it starts with.
        shown: whether it prints anything.
        options: for `tqdm`.
    """
    shown = shown and sys.stderr is not None
    interval = TERMINAL_INTERVAL if shown and sys.stderr.isatty() else FILE_INTERVAL
    return tqdm(desc=label, file=sys.stderr, disable=not shown, mininterval=interval, **options)


@contextmanager
def reporter(label: str, shown: bool, maximising: bool) -> Iterator[Progress | None]:
    """Report a search's evaluations and its latest value while the context is open.

    Args:
        label: what the line starts with.
        shown: whether to report at all.
        maximising: whether the search's criterion is −ℓ, which is shown as a log-likelihood.

    Yields:
        The function for an objective's `progress`, or None if nothing is shown.
    """
    if not shown:
        yield None
        return
    layout = "{desc}: {n} evaluations in {elapsed}{postfix}"
    with bar(label, shown, delay=DELAY, bar_format=layout) as line:

        def update(evaluations: int, value: float) -> None:
            text = f"log-likelihood {-value:.3f}" if maximising else f"objective {value:.3f}"
            line.set_postfix_str(text, refresh=False)
            line.update(evaluations)

        yield update
