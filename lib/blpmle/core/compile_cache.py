"""A disk cache for Numba's machine code that never runs stale code and never stops a fit.

Numba's own cache, `njit(cache=True)`, has two weaknesses:

- It notices a change only in the file that defines a function. The machine code also contains the
  helpers that the function calls and the constants that it reads, which may come from other files.
- It raises an error if a cache file is damaged or cannot be written.

Here Numba still names and writes the files, but each entry carries a checksum. The checksum covers
the machine code and everything that it was compiled from. An entry whose checksum does not match is
compiled again and overwritten. If it cannot be written, the function runs all the same.

Numba has no public way to replace a cache, so this module sets two private attributes: a compiled
function's `_cache`, and that cache's `_cache_file`.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps
from numba.extending import is_jitted


def enable_cache(compiled: Callable[..., Any]) -> None:
    """Keep a function's machine code on disk, if any of Numba's cache folders can be written.

    Args:
        compiled: A function that `numba.njit` returned.
    """
    if not is_jitted(compiled):  # NUMBA_DISABLE_JIT is set, so there is no machine code
        return
    # Numba raises RuntimeError when it finds no folder. Every process then compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = _CheckedCache(compiled)  # type: ignore[attr-defined]


class _CheckedCache(FunctionCache):
    """Numba's cache of one function, with checked files."""

    def __init__(self, compiled: Any) -> None:
        super().__init__(compiled.py_func)
        self._cache_file: Any = _CheckedFiles(self._cache_file, compiled)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the machine code for one signature, unless the disk is full or unwritable."""
        with suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles:
    """Numba's index and data files for one function, with a checksum in each data file.

    A `key` is Numba's name for one entry. It holds the arguments' types and the processor.
    """

    def __init__(self, files: IndexDataCacheFile, compiled: Any) -> None:
        self._files = files
        self._compiled = compiled

    def load(self, key: Any) -> Any:
        """Return the entry, or None if it is absent, damaged or out of date."""
        try:
            checksum, payload = self._files.load(key)
            is_valid = checksum == self._checksum(key, payload)
        except Exception:  # unpickling a damaged file can raise an error of any type
            return None
        return pickle.loads(payload) if is_valid else None

    def save(self, key: Any, entry: Any) -> None:
        """Write the entry. A damaged index is replaced by a new one."""
        payload = dumps(entry)
        checked_entry = self._checksum(key, payload), payload
        try:
            self._files.save(key, checked_entry)
        except Exception:  # Numba reads the index first, so this too can be of any type
            self.flush()
            self._files.save(key, checked_entry)

    def flush(self) -> None:
        """Empty the index."""
        self._files.flush()

    def _checksum(self, key: Any, payload: bytes) -> str:
        """Hash the machine code together with what it must have been compiled from.

        The key is included because Numba writes the index before the data file, and without a
        lock. After a failed write, or two at once, the index can point to another entry's file.
        """
        origin = [numba.__version__, np.__version__, repr(key)]
        origin.extend(_describe(self._compiled, visited=set()))
        return hashlib.sha256(repr(origin).encode() + payload).hexdigest()


def _describe(value: Any, visited: set[int]) -> Iterator[str]:
    """Describe a value that is compiled into machine code, in text that every process agrees on.

    Args:
        value: A compiled function, or anything that one refers to.
        visited: The ids of the compiled functions that have been described already.
    """
    if is_jitted(value):
        yield from _describe_function(value, visited)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames))
        yield from _describe(value.co_consts, visited)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, np.generic):  # its repr depends on NumPy's print options
        yield repr((value.dtype, value.tobytes()))
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items named {getattr(value, '_fields', None)}"
        for item in value:
            yield from _describe(item, visited)
    elif isinstance(value, dict):
        yield from _describe(sorted(value.items()), visited)
    elif isinstance(value, set | frozenset):  # its order differs between processes
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, ModuleType) or (callable(value) and hasattr(value, "__name__")):
        yield value.__name__  # such as np.zeros, for which Numba has its own implementation
    else:
        yield repr(value)


def _describe_function(compiled: Any, visited: set[int]) -> Iterator[str]:
    """Describe a function's code and compile options, and every helper and constant it uses."""
    function = compiled.py_func
    yield function.__qualname__
    if id(compiled) in visited:
        return
    visited.add(id(compiled))
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    definition = [function.__code__, function.__defaults__, enclosed, compiled.targetoptions]
    yield from _describe(definition, visited)
    yield from _describe(_globals_used(function), visited)


def _globals_used(function: Any) -> list[tuple[str, Any]]:
    """List the global values that a function may read, whether as `name` or as `module.name`."""
    names = sorted(set(_names_in(function.__code__)))
    used = []
    namespaces = [function.__globals__]
    seen_modules = set()
    while namespaces:
        namespace = namespaces.pop()
        for name in names:
            if name not in namespace:
                continue
            value = namespace[name]
            used.append((name, value))
            # NumPy is covered by its version. Its attributes change as its submodules are imported.
            if isinstance(value, ModuleType) and value is not np and value not in seen_modules:
                seen_modules.add(value)
                namespaces.append(vars(value))
    return used


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the names of globals and attributes in some code, and in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
