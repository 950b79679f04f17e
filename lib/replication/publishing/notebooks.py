"""Execute a percent-format notebook with papermill, keeping all its outputs or none."""

import argparse
import signal
from collections.abc import Sequence
from pathlib import Path

import jupytext
import nbformat
import papermill
from nbclient.exceptions import DeadKernelError
from papermill.translators import PythonTranslator

from replication.publishing.errors import BuildError, run_command
from replication.publishing.files import write
from replication.publishing.kernel import private_kernel, remaining_cpu_seconds
from replication.publishing.steps import timed


def run(source: Path, parameters: dict[str, str], writes: Sequence[Path] = ()) -> None:
    """Execute a notebook into <output>/<name>.ipynb. If it fails, none of its outputs is left.

    Args:
        source: The notebook, in jupytext's percent format.
        parameters: The values for its cell of parameters. "output" is the build directory.
        writes: The files that the notebook must write.

    Raises:
        BuildError: If the notebook is malformed, fails, or does not write one of those files.
    """
    output = Path(parameters["output"])
    executed = output / f"{source.stem}.ipynb"
    outputs = [executed, executed.with_suffix(".html"), *writes]
    # Removed first, so that an old file cannot pass for one that this run failed to write.
    _remove(outputs)
    output.mkdir(parents=True, exist_ok=True)
    try:
        on_cluster = bool(parameters.get("scheduler"))
        with timed(output, source.stem, on_cluster=on_cluster) as extra_cpu_seconds:
            notebook, remaining = _execute(source, parameters)
            extra_cpu_seconds.append(remaining)
            missing = [str(path) for path in writes if not path.exists()]
            if missing:
                raise BuildError(f"{source} did not write {', '.join(missing)}")
            write(executed, nbformat.writes(notebook))
    except BaseException:
        _remove(outputs)
        raise
    # The Makefile derives these files from the executed notebook, so they must not be older.
    for path in writes:
        path.touch()


def read(source: Path, parameters: dict[str, str]) -> nbformat.NotebookNode:
    """Read a notebook, refusing one that would ignore a parameter and use its own default.

    Args:
        source: The notebook, in jupytext's percent format.
        parameters: The values that it will be given.

    Returns:
        The notebook, ready for papermill.

    Raises:
        BuildError: Unless exactly one cell is tagged "parameters", and it declares every parameter.
    """
    notebook = jupytext.read(source, fmt="py:percent")
    tagged = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    if len(tagged) != 1:
        raise BuildError(f'{source} needs exactly one cell that starts # %% tags=["parameters"]')
    declared = {parameter.name for parameter in PythonTranslator.inspect(tagged[0])}
    missing = sorted(parameters.keys() - declared)
    if missing:
        raise BuildError(f"{source}: the parameters cell gives no default for {', '.join(missing)}")
    notebook.metadata.kernelspec = {
        "name": "python3",
        "display_name": "Python 3",
        "language": "python",
    }
    return notebook


def _execute(source: Path, parameters: dict[str, str]) -> tuple[nbformat.NotebookNode, float]:
    """Return the executed notebook, and the CPU seconds of the processes that it left running."""
    notebook = read(source, parameters)
    try:
        with private_kernel() as kernel:
            notebook = papermill.execute_notebook(
                notebook, None, parameters, progress_bar=False, km=kernel
            )
            remaining = remaining_cpu_seconds(kernel)
    except papermill.PapermillExecutionError as error:
        raise BuildError("\n".join([*error.traceback, f"{source} failed."])) from error
    except DeadKernelError as error:
        raise BuildError(f"{source}: the kernel died, perhaps for want of memory.") from error
    notebook.metadata.papermill.input_path = source.name
    return notebook, remaining


def _remove(paths: Sequence[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def main() -> None:
    """Run the notebook that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("output", help="the build directory")
    parser.add_argument("scale", choices=["full", "quick", "record"])
    parser.add_argument("--parameter", action="append", default=[], metavar="NAME=TEXT")
    parser.add_argument("--writes", nargs="*", default=[], type=Path, metavar="FILE")
    arguments = parser.parse_args()
    # Each signal to stop then raises KeyboardInterrupt, so that partial outputs are removed.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # Under nohup, carry on.
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    parameters = {"output": arguments.output, "scale": arguments.scale}
    parameters.update(pair.split("=", 1) for pair in arguments.parameter)
    run(arguments.source, parameters, arguments.writes)


if __name__ == "__main__":
    run_command(main)
