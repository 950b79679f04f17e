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

COMMAND = [
    *(sys.executable, "-Xfrozen_modules=off", "-m", "ipykernel_launcher"),
    *("-f", "{connection_file}"),
    # Standard error stays the terminal's: progress is live there, and absent from the report.
    "--IPKernelApp.capture_fd_output=False",
    "--IPKernelApp.exec_lines=import sys; sys.stderr = sys.__stderr__",
    "--InteractiveShell.colors=nocolor",
]
# One thread: results do not depend on the number of cores, and under `make -j` no kernel's threads
# spin while they wait for a core that another kernel holds.
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# A socket's path may have 103 bytes on macOS. This leaves room for our directory and file names.
LONGEST_ROOT = 70


@contextmanager
def private_kernel() -> Iterator[AsyncKernelManager]:
    """A manager for one kernel, which is killed on exit with every process that it started."""
    short = len(os.fsencode(gettempdir())) <= LONGEST_ROOT
    with TemporaryDirectory(dir=None if short else "/tmp") as directory:
        settings = {
            "IPYTHONDIR": directory,
            "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            **THREADS,
        }

        class ThisInterpreter(KernelSpecManager):
            def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
                return KernelSpec(argv=COMMAND, language="python", env=settings)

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
            if group := getattr(manager.provisioner, "pgid", None):
                with suppress(ProcessLookupError, PermissionError, ChildProcessError):
                    os.killpg(group, signal.SIGKILL)
                    # This adds its CPU time, and that of the workers it has waited for, to ours.
                    os.waitpid(group, 0)


def remaining_cpu_seconds(manager: AsyncKernelManager) -> float:
    """The CPU time of the kernel's descendants that nothing has waited for, as in an open pool."""
    assert isinstance(manager.provisioner, LocalProvisioner)
    total = 0.0
    for process in psutil.Process(manager.provisioner.pid).children(recursive=True):
        with suppress(psutil.Error):
            times = process.cpu_times()
            total += times.user + times.system + times.children_user + times.children_system
    return total
