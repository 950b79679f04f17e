"""The `blpmle` command.

`grammar` parses the command line, with the `flags` that are derived from the library's options.
`fit`, `example` or `analyses` runs it, and `messages` puts the library's words in terms of flags.
"""

import gc
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import import_module

from blpmle.cli.grammar import parse
from blpmle.cli.messages import in_flags
from blpmle.cli.status import Exit
from blpmle.errors import BLPWarning, InputError, SolverError

# The module that defines each command, as a function of the same name.
COMMANDS = {
    "fit": "fit",
    "example": "example",
    "merger": "analyses",
    "counterfactual": "analyses",
    "elasticities": "analyses",
    "compare": "analyses",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Args:
        argv: the words after the program's name. By default they are those of this process.

    Returns:
        The exit status: 0 for success, 1 for no solution, and 2 for bad input.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    given = parse(argv)
    try:
        command = _import_command(given.command, owns_process=argv is None)
        with warnings.catch_warnings():
            # Each command puts the library's warnings in its own output.
            warnings.simplefilter("ignore", BLPWarning)
            status = command(given)
        sys.stdout.flush()
        return int(status)
    except BrokenPipeError:
        # Python flushes once more on its way out, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.BROKEN_PIPE)
    except InputError as error:
        return _fail(in_flags(str(error), error.mentions), Exit.BAD_INPUT)
    except OSError as error:
        return _fail(str(error), Exit.BAD_INPUT)
    except SolverError as error:
        return _fail(in_flags(str(error)), Exit.NO_SOLUTION)
    except MemoryError:
        message = "There is not enough memory. Use fewer nodes, or fewer dummies."
        return _fail(message, Exit.NO_SOLUTION)
    except KeyboardInterrupt:
        return _fail("Interrupted.", Exit.INTERRUPTED)


def _import_command(name: str, owns_process: bool) -> Callable[[Namespace], Exit]:
    """Import a command, and with it torch and pandas. This waits until the parsing has passed.

    Those imports create a great many objects that last as long as the process. The garbage
    collector would search them again and again, and once more at exit, which takes longer than a
    small fit. So it is told to leave them alone, unless the process is another program's.
    """
    module = f"blpmle.cli.{COMMANDS[name]}"
    if owns_process:
        gc.disable()
        try:
            import_module(module)
            gc.freeze()
        finally:
            gc.enable()
    return getattr(import_module(module), name)


def _fail(message: str, status: Exit) -> int:
    from blpmle.reporting.text import printable

    print(f"blpmle: {printable(message)}", file=sys.stderr)
    return int(status)
