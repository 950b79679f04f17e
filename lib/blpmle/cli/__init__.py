"""The `blpmle` command. Its exit status is 0 for success, 1 for no solution, 2 for bad input."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from blpmle.cli.arguments import in_flags, parse
from blpmle.errors import BLPWarning, InputError, SolverError


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    arguments = parse(argv)
    try:
        from blpmle.cli import analyses, commands  # only now, so that usage errors come at once

        with warnings.catch_warnings():
            # Each command puts these in its own output.
            warnings.simplefilter("ignore", BLPWarning)
            home = commands if arguments.command in ("fit", "example") else analyses
            status = getattr(home, arguments.command)(arguments)
        sys.stdout.flush()
        return int(status)
    except BrokenPipeError:
        # Python flushes once more on its way out, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        return _fail(str(error), 2)
    except SolverError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("There is not enough memory. Use fewer nodes, or fewer dummies.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)


def _fail(message: str, status: int) -> int:
    from blpmle.reporting.report import printable

    print(f"blpmle: {printable(in_flags(message))}", file=sys.stderr)
    return status
