"""The boundary with the caller's program: its settings stay out, and others' errors stay in."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from numpy.linalg import LinAlgError

from blpmle.errors import SolverError

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Runs under torch's and NumPy's default modes. Those belong to a thread, and are put back."""

    @wraps(function)
    def entered(*arguments: P.args, **options: P.kwargs) -> R:
        with ExitStack() as modes:
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.autocast("cpu", enabled=False))
            modes.enter_context(np.errstate(all="warn", under="ignore"))
            if torch.empty(0).device.type != "cpu":  # setting a device slows every operation
                modes.enter_context(torch.device("cpu"))
            try:
                return function(*arguments, **options)
            except (LinAlgError, torch.linalg.LinAlgError) as error:
                raise SolverError(
                    f"A step of {function.__qualname__} has no solution ({error}). The data say "
                    "too little about some part of the model: simplify it, or absorb less."
                ) from error

    return entered


def entries(kind: C) -> C:
    """Makes an `entry` of the constructor, the report and each public method of a class."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and (name[0] != "_" or name in ("__init__", "_report")):
            setattr(kind, name, entry(member))
    return kind
