"""The members of a saved fit's zip. None is unpacked until its size has been checked.

Damage raises `ValueError`, with a phrase that explains "the file is damaged".
"""

import io
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from blpmle.errors import listing
from blpmle.storage.fields import Header

# The member that holds the header.
HEADER_NAME = "fit.json"

# The most bytes that a zip may have in members that are no part of a fit, and are never read.
MAX_EXTRA_BYTES = 1_000_000

# More bytes than NumPy writes before an array's entries.
NPY_HEADER_BYTES = 1_000

# The bytes in an entry of the widest type that a fit holds, which is float64 or int64.
ENTRY_BYTES = 8

Arrays = dict[str, np.ndarray]
Shape = tuple[int, ...]


class Counts(NamedTuple):
    """The sizes that a header implies, which limit those of the arrays."""

    rows: int
    nonlinear_parameters: int
    parameters: int
    micro_moments: int

    @classmethod
    def of(cls, header: Header) -> "Counts":
        """Read the sizes from a header of the present version."""
        model = header["model"]
        nonlinear = sum(len(names) for _, names, _ in header["blocks"])
        linear = len(model["demand_names"]) + len(model["cost_names"])
        of_distribution = len(header["settings"]["distribution_names"])
        return cls(
            rows=len(model["firm_ids"]),
            nonlinear_parameters=nonlinear,
            parameters=nonlinear + linear + of_distribution,
            micro_moments=len(header["survey"]["labels"]) if header["survey"] else 0,
        )


def array_bytes(array: np.ndarray) -> bytes:
    """An array in NumPy's file format."""
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def without_absent(arrays: dict[str, Any]) -> Arrays:
    """The arrays that are not None. A file has no member for the others."""
    return {name: array for name, array in arrays.items() if array is not None}


def require_shape(array: Any, shape: Shape) -> None:
    """Refuse an array that does not have a shape, unless the array is absent."""
    if array is not None and np.shape(array) != shape:
        raise ValueError("its parts do not agree in size")


def read_member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """The content of a member, which may have at most `limit` bytes."""
    size = archive.getinfo(name).file_size
    if size > limit:
        raise ValueError(f"its {name} has {size:,} bytes, and the limit for it is {limit:,}")
    with archive.open(name) as stream:
        return stream.read(size + 1)  # the extra byte makes zipfile check the checksum


class Members:
    """Reads a zip's arrays, and keeps track of the members that were never asked for.

    Args:
        archive: the open zip.
        expected: the names of the arrays that the header says the zip holds.
    """

    def __init__(self, archive: zipfile.ZipFile, expected: Iterable[str]) -> None:
        self._archive = archive
        self._unread = {member.filename: member.file_size for member in archive.infolist()}
        del self._unread[HEADER_NAME]
        lost = [name for name in expected if f"{name}.npy" not in self._unread]
        if lost:
            raise ValueError(f"it lacks {listing(lost)}")

    def read(self, most_entries: int, names: Iterable[str], prefix: str = "") -> Arrays:
        """Read some arrays.

        Args:
            most_entries: the most entries that each array may have.
            names: the arrays to read. Any that the zip lacks is skipped.
            prefix: what comes before each name in the name of its member.

        Returns:
            The arrays, by their names without the prefix.
        """
        limit = ENTRY_BYTES * int(most_entries) + NPY_HEADER_BYTES
        arrays = {}
        for name in names:
            member = f"{prefix}{name}.npy"
            if member in self._unread:
                del self._unread[member]
                arrays[name] = _parse(read_member(self._archive, member, limit))
        return arrays

    def refuse_unread(self) -> None:
        """Refuse a zip that holds much besides the arrays that were read."""
        size = sum(self._unread.values())
        if size > MAX_EXTRA_BYTES:
            raise ValueError(
                f"it also holds {listing(self._unread)}, of {size:,} bytes, and the limit on "
                f"what is no part of a fit is {MAX_EXTRA_BYTES:,}"
            )


def _parse(data: bytes) -> np.ndarray:
    array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    if array.dtype not in (np.float64, np.int64, np.bool_):
        raise ValueError(f"it holds an array of {array.dtype}")
    return array
