"""A Jupyter kernel that runs this interpreter, races for no port and leaves nothing behind."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

import psutil
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

# The command that starts a kernel. Jupyter fills in the name of the connection file.
COMMAND = [
    sys.executable,
    "-Xfrozen_modules=off",
    "-m",
    "ipykernel_launcher",
    "-f",
    "{connection_file}",
    # Standard error stays the terminal's: progress is live there, and absent from the report.
    "--IPKernelApp.capture_fd_output=False",
    "--IPKernelApp.exec_lines=import sys; sys.stderr = sys.__stderr__",
    "--InteractiveShell.colors=nocolor",
]

# A kernel has one thread. Results then do not depend on the number of cores, and under `make -j` no
# kernel's threads spin while they wait for a core that another kernel holds.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

# The longest path, in bytes, of a temporary directory that can hold the kernel's sockets. On macOS
# a socket's whole path may have only 103 bytes.
MAX_TEMPORARY_PATH = 70


@contextmanager
def private_kernel() -> Iterator[AsyncKernelManager]:
    """Set up one kernel, and on exit kill it with every process that it started.

    Yields:
        The kernel's manager, for papermill to start it with.
    """
    is_short_enough = len(os.fsencode(gettempdir())) <= MAX_TEMPORARY_PATH
    with TemporaryDirectory(dir=None if is_short_enough else "/tmp") as directory:
        environment = {
            "IPYTHONDIR": directory,
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            **ONE_THREAD,
        }

        class ThisInterpreter(KernelSpecManager):
            def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
                return KernelSpec(argv=COMMAND, language="python", env=environment)

        # Sockets in a private directory cannot collide, as ports do when kernels start together.
        manager = AsyncKernelManager(
            kernel_spec_manager=ThisInterpreter(),
            transport="ipc",
            ip=str(Path(directory, "socket")),
            connection_file=str(Path(directory, "connection.json")),
        )
        try:
            yield manager
        finally:
            # The kernel leads a process group of its own, which Ctrl-C does not reach.
            group = getattr(manager.provisioner, "pgid", None)
            if group:
                with suppress(ProcessLookupError, PermissionError, ChildProcessError):
                    os.killpg(group, signal.SIGKILL)
                    # This adds its CPU time, and that of the workers it has waited for, to ours.
                    os.waitpid(group, 0)


def remaining_cpu_seconds(manager: AsyncKernelManager) -> float:
    """Measure the CPU time of the kernel's descendants that nothing has waited for.

    The workers of a pool that is still open are such processes. The system would never add their
    time to ours, since they are killed with the kernel.

    Args:
        manager: The manager of a kernel that is running.

    Returns:
        Their total time, in seconds.
    """
    assert isinstance(manager.provisioner, LocalProvisioner)
    total = 0.0
    for process in psutil.Process(manager.provisioner.pid).children(recursive=True):
        with suppress(psutil.Error):
            times = process.cpu_times()
            total += times.user + times.system + times.children_user + times.children_system
    return total
