"""How a build step fails."""

import sys
from collections.abc import Callable


class BuildError(Exception):
    """A fault in the sources, with a message that tells their author what to mend."""


def run_command(main: Callable[[], None]) -> None:
    """Run a step for Make, with a message in place of a traceback for the expected failures."""
    try:
        main()
    except BuildError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(130)
