"""The members of a saved fit's zip. None is unpacked until its size has been checked.

Damage raises `ValueError`, with a phrase that completes "the file is damaged".
"""

import io
import zipfile
from collections.abc import Iterable

import numpy as np

from blpmle.errors import listing

MAX_EXTRA_BYTES = 1_000_000  # of members that are no part of a fit, and are never read
NPY_HEADER_BYTES = 1_000  # more than NumPy writes before an array's entries

Arrays = dict[str, np.ndarray]


def array_bytes(array: np.ndarray) -> bytes:
    """An array in NumPy's file format."""
    stream = io.BytesIO()
    np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def read_member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """A member's content, which may have at most `limit` bytes."""
    size = archive.getinfo(name).file_size
    if size > limit:
        raise ValueError(f"its {name} has {size:,} bytes, and the limit for it is {limit:,}")
    with archive.open(name) as stream:
        return stream.read(size + 1)  # the extra byte makes zipfile check the checksum


class Members:
    """Reads a zip's arrays, and keeps track of the members that were never asked for.

    Args:
        archive: the open zip.
        expected: the names of the arrays that its header says it holds.
    """

    def __init__(self, archive: zipfile.ZipFile, expected: Iterable[str]) -> None:
        self._archive = archive
        self._unread = {member.filename: member.file_size for member in archive.infolist()}
        del self._unread["fit.json"]
        lost = [name for name in expected if f"{name}.npy" not in self._unread]
        if lost:
            raise ValueError(f"it lacks {listing(lost)}")

    def read(self, entries: int, names: Iterable[str], prefix: str = "") -> Arrays:
        """Those of the named arrays that the zip has. Each may have at most so many entries."""
        arrays = {}
        for name in names:
            member = f"{prefix}{name}.npy"
            if self._unread.pop(member, None) is not None:
                data = read_member(self._archive, member, 8 * int(entries) + NPY_HEADER_BYTES)
                arrays[name] = _parse(data)
        return arrays

    def refuse_unread(self) -> None:
        """Refuses a zip that holds much besides the arrays that were read."""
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
