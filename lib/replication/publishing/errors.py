"""How a build step fails."""

import sys
from collections.abc import Callable

# The exit status that shells use for a command that Ctrl-C stopped: 128 plus the signal's number.
INTERRUPTED_STATUS = 130


class BuildError(Exception):
    """A fault in the sources, with a message that tells their author what to fix."""


def run_command(main: Callable[[], None]) -> None:
    """Run a step for Make, with a message in place of a traceback for the expected failures.

    Args:
        main: The step. A `BuildError` or an interruption in it ends the process.
    """
    try:
        main()
    except BuildError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED_STATUS)
