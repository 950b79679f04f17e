"""The boundary between the caller's program and the library.

Every public function runs under the default settings of torch, NumPy and SciPy, whatever the caller
has chosen, and raises the library's own error when linear algebra fails.
"""

import inspect
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from numpy.linalg import LinAlgError
from scipy import special

from blpmle.errors import SolverError

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)


class ProcessSetting:
    """A context manager that overrides a setting which all the threads of a process share.

    Calls can be nested, and can overlap in different threads. So the caller's value comes back only
    when the last of them ends. Until then the caller's other threads see the override too.

    Args:
        read: returns the setting's value.
        write: changes the setting's value.
        override: the value that the library needs.
        harmless: other values that give the same results, and are left alone.
    """

    def __init__(
        self,
        read: Callable[[], Any],
        write: Callable[[Any], None],
        override: Any,
        harmless: tuple[Any, ...] = (),
    ) -> None:
        self._read = read
        self._write = write
        self._override = override
        self._acceptable = (override, *harmless)
        self._lock = threading.Lock()
        self._active_calls = 0
        self._callers_value = None  # None unless the setting has been overridden

    def __enter__(self) -> None:
        with self._lock:
            value = self._read()
            if value not in self._acceptable:
                self._write(self._override)
                self._callers_value = value
            self._active_calls += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._active_calls -= 1
            if self._active_calls > 0 or self._callers_value is None:
                return
            # If another thread has chosen a new value in the meantime, that value stays.
            if self._read() == self._override:
                self._write(self._callers_value)
            self._callers_value = None


def _full_matmul_precision() -> ProcessSetting:
    """Keep torch from computing float32 matrix products in bfloat16 or TF32.

    Recent versions of torch have a setting for each backend. All of them, and
    `set_float32_matmul_precision`, reach the CPU through the setting of oneDNN ("mkldnn"). Only
    that one is overridden, so that the caller's work on a GPU is not affected.
    """
    matmul = getattr(torch.backends.mkldnn, "matmul", None)
    if matmul is None:  # an older torch, with one setting for all backends
        return ProcessSetting(
            torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
        )

    def read() -> str:
        return matmul.fp32_precision

    def write(precision: str) -> None:
        # "none" means to inherit from `torch.backends.fp32_precision`, and reading then gives the
        # inherited value. Writing that value back would end the inheritance, so try "none" first.
        matmul.fp32_precision = "none"
        if read() != precision:
            matmul.fp32_precision = precision

    return ProcessSetting(read, write, "ieee", harmless=("none",))


def _no_anomaly_detection() -> ProcessSetting:
    """Keep autograd from raising an error at a NaN, which only marks an infeasible point."""

    def write(enabled: bool) -> None:
        torch.set_anomaly_enabled(enabled, torch.is_anomaly_check_nan_enabled())

    return ProcessSetting(torch.is_anomaly_enabled, write, False)


_PROCESS_SETTINGS = (_full_matmul_precision(), _no_anomaly_detection())


def _use_default_settings(stack: ExitStack) -> None:
    """Switch to the default settings of torch, NumPy and SciPy until `stack` is closed."""
    for setting in _PROCESS_SETTINGS:
        stack.enter_context(setting)

    # The other settings belong to this thread alone.
    stack.enter_context(torch.inference_mode(False))  # which also turns gradients on
    stack.enter_context(torch.autocast("cpu", enabled=False))
    stack.enter_context(np.errstate(all="warn", under="ignore"))
    if torch.empty(0).device.type != "cpu":  # setting a device slows every operation
        stack.enter_context(torch.device("cpu"))
    if _flushes_denormals():
        torch.set_flush_denormal(False)
        stack.callback(torch.set_flush_denormal, True)
    # By default SciPy's special functions ignore every error except a lack of memory.
    reported = [
        error
        for error, action in special.geterr().items()
        if action != "ignore" and error != "memory"
    ]
    if reported:
        stack.enter_context(special.errstate(**dict.fromkeys(reported, "ignore")))


def _flushes_denormals() -> bool:
    """Whether `torch.set_flush_denormal` is on. Torch has no function that tells."""
    smallest_normal = sys.float_info.min
    return smallest_normal / 2 == 0


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public function run under default settings, and put the caller's back afterwards.

    Args:
        function: a function or method that users call.

    Returns:
        The same function, in which a failure of linear algebra becomes a `SolverError`.
    """

    @wraps(function)
    def entered(*arguments: P.args, **options: P.kwargs) -> R:
        with ExitStack() as stack:
            _use_default_settings(stack)
            try:
                return function(*arguments, **options)
            except (LinAlgError, torch.linalg.LinAlgError) as error:
                raise SolverError(
                    f"A step of {function.__qualname__} has no solution ({error}). The data say "
                    "too little about some part of the model: simplify it, or absorb less."
                ) from error

    return entered


def entries(public_class: C) -> C:
    """Make an `entry` of a class's constructor, of its `_report` and of each public method.

    Args:
        public_class: a class that users call. It is changed in place, and its bases are not.

    Returns:
        The same class.
    """
    for name, member in list(vars(public_class).items()):
        is_called_by_users = not name.startswith("_") or name in ("__init__", "_report")
        if inspect.isfunction(member) and is_called_by_users:
            setattr(public_class, name, entry(member))
    return public_class
