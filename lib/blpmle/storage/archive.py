"""Writing and reading the file of a saved fit.

A file holds the fit's specification and its result. The specification of the fit's `Model` can
differ, as when the fit left out the cost equation, so the file also holds whatever differs: header
entries under "original", and arrays whose names start with "original/".

A change to what a released version writes needs a higher VERSION, a step in `upgrades`, and a file
of that version among the tests.
"""

import io
import json
import zipfile

from blpmle.errors import InputError
from blpmle.estimation.sampler import untilted_model
from blpmle.inputs.specification import Specification
from blpmle.reporting.files import PathLike, accessing, as_path, write
from blpmle.results.result import Result
from blpmle.storage import results, specifications, upgrades
from blpmle.storage.fields import Header
from blpmle.storage.members import HEADER_NAME, Arrays, Members, array_bytes, read_member
from blpmle.version import __version__

# What the header calls this kind of file.
FORMAT = "blpmle fit"

# The version of the format that `save` writes.
VERSION = 6

# The largest header that `read` unpacks.
MAX_HEADER_BYTES = 500_000_000

# What starts the name of an array in which the model differs from the fit.
ORIGINAL = "original/"


def save(path: PathLike, model: Specification, spec: Specification, result: Result) -> None:
    """Write a fit.

    Args:
        path: the file.
        model: the specification of the fit's `Model`.
        spec: the specification that the fit used.
        result: what the fit found.
    """
    header: Header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    header |= specifications.describe(spec) | results.describe(result)
    arrays = specifications.arrays_of(spec) | results.arrays_of(result)
    members = {name: array_bytes(array) for name, array in arrays.items()}

    model_arrays = specifications.arrays_of(model)
    for name, array in model_arrays.items():
        data = array_bytes(array)
        if data != members.get(name):
            members[ORIGINAL + name] = data
    different_entries = {
        key: entry
        for key, entry in specifications.describe(model).items()
        if json.dumps(entry) != json.dumps(header[key])
    }
    header["original"] = {"header": different_entries, "arrays": list(model_arrays)}

    # Damage to the zip's directory can hide a member, and some may rightly be absent.
    header["arrays"] = list(members)
    contents = {HEADER_NAME: json.dumps(header, allow_nan=False).encode()}
    contents |= {f"{name}.npy": data for name, data in members.items()}
    write(path, _zipped(contents))


def _zipped(contents: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in contents.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def read(path: PathLike) -> tuple[Specification, Specification, Result]:
    """Read a fit of any version up to the present one.

    Args:
        path: the file.

    Returns:
        What `save` was given: the model's specification, the fit's, and the result.

    Raises:
        InputError: if the file cannot be opened, is damaged, or is of a later version.
    """
    with accessing(path, "opened"):
        stream = as_path(path).open("rb")
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = _read_header(archive, path)
            members = Members(archive, header.get("arrays", ()))
            arrays = specifications.read_arrays(members, header, "", {})
            arrays |= results.read_arrays(members, header)
            upgrades.upgrade_arrays(header, arrays)
            spec = specifications.rebuild(header, arrays)
            result = results.rebuild(header, arrays)
            model = _read_model(members, header, arrays, spec)
            members.refuse_unread()
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each fail on damage in their own ways
        raise InputError(
            f"{path} is damaged, or is not a fit saved by blpmle ({error})."
        ) from error
    return model, spec, result


def _read_header(archive: zipfile.ZipFile, path: PathLike) -> Header:
    """The header, upgraded to the present version."""
    header = json.loads(read_member(archive, HEADER_NAME, MAX_HEADER_BYTES))
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("its header is not that of a fit")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} is in version {header['version']} of the saved format, and blpmle "
            f"{__version__} reads up to version {VERSION}. Upgrade blpmle to open it."
        )
    upgrades.upgrade_header(header)
    return header


def _read_model(
    members: Members, header: Header, fit_arrays: Arrays, spec: Specification
) -> Specification:
    """The specification of the fit's `Model`."""
    original = header["original"]
    if original is None:  # a file from before version 6 holds only the fit's specification
        return untilted_model(spec)
    model_header = header | original["header"]
    shared = {name: fit_arrays[name] for name in original["arrays"] if name in fit_arrays}
    arrays = specifications.read_arrays(members, model_header, ORIGINAL, shared)
    return specifications.rebuild(model_header, arrays)
