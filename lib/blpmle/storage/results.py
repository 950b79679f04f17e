"""A `Result` as header entries and arrays, and back."""

import math
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.search.status import Status
from blpmle.options.settings import Settings
from blpmle.results.result import Agreement, End, Result
from blpmle.storage import notices
from blpmle.storage.fields import Header, JsonFields
from blpmle.storage.members import Arrays, Counts, Members, Shape, require_shape, without_absent

# The array fields of a `Result`, by the names under which they are stored.
ARRAYS = {
    "parameters": "parameters",
    "covariance": "covariance",
    "boundary": "boundary",
    "delta": "delta",
    "costs": "costs",
    "residuals": "residuals",
    "influence": "influence",
    "pulls": "influence_functions",
    "zero_errors": "zero_errors",
    "micro": "micro",
}

# The columns of the array "agreement", which has a row for each test. There are at most two tests.
AGREEMENT_COLUMNS = ("statistic", "df", "p_value", "alpha", "std_error", "weak")
MOST_AGREEMENT_TESTS = 2

# The columns of the array "ends" that come before θ. They can be infinite or NaN, unlike JSON.
END_COLUMNS = ("value", "gradient", "curvature")

RESULT_FIELDS = JsonFields(
    Result,
    excluded=["settings", "ends", "uncorrected", "agreement", "simulation", *ARRAYS.values()],
    stored_as={"distribution_boundary": "law_boundary"},
)


def describe(result: Result) -> Header:
    """The entries of the header that describe a result."""
    variance_columns = result.settings.variance_columns
    ends = [*result.ends, *result.uncorrected]
    return {
        "settings": result.settings.to_json(),
        "variance_names": [] if variance_columns is None else list(variance_columns),
        "result": RESULT_FIELDS.describe(result) | {"warnings": notices.describe(result.warnings)},
        "ends": [[end.status.name, end.starts, end.earlier] for end in ends],
        "uncorrected": len(result.uncorrected),
    }


def arrays_of(result: Result) -> Arrays:
    """The arrays of a result, by the names under which they are stored."""
    arrays = {key: getattr(result, name) for key, name in ARRAYS.items()}
    arrays["simulation_errors"] = result.simulation_errors
    arrays["error_clusters"] = result.settings.clusters
    if result.settings.variance_columns is not None:
        arrays["law_columns"] = np.ascontiguousarray(result.settings.variance_columns.to_numpy().T)
    tests = [_values(test, AGREEMENT_COLUMNS) for test in result.agreement]
    arrays["agreement"] = np.array(tests, np.float64)
    ends = [*result.ends, *result.uncorrected]
    arrays["ends"] = np.array([[*_values(end, END_COLUMNS), *end.theta] for end in ends])
    return without_absent(arrays)


def _values(record: object, names: tuple[str, ...]) -> list[float]:
    return [getattr(record, name) for name in names]


def _shapes(header: Header) -> dict[str, Shape]:
    """The shape that the header implies for each array but "agreement"."""
    rows, nonlinear, parameters, micro_moments = Counts.of(header)
    return {
        "parameters": (parameters,),
        "covariance": (parameters, parameters),
        "boundary": (nonlinear,),
        "delta": (rows,),
        "costs": (rows,),
        "residuals": (2, rows),
        "influence": (rows, nonlinear),
        "pulls": (rows + micro_moments, nonlinear),
        "zero_errors": (nonlinear,),
        "micro": (micro_moments, 2),
        "simulation_errors": (parameters,),
        "error_clusters": (rows,),
        "law_columns": (len(header["variance_names"]), rows),
        "ends": (len(header["ends"]), len(END_COLUMNS) + nonlinear),
    }


def read_arrays(members: Members, header: Header) -> Arrays:
    """Read each array of the result, unless it is larger than the header implies."""
    arrays = members.read(MOST_AGREEMENT_TESTS * len(AGREEMENT_COLUMNS), ["agreement"])
    for name, shape in _shapes(header).items():
        arrays |= members.read(math.prod(shape), [name])
    return arrays


def rebuild(header: Header, arrays: Arrays) -> Result:
    """The result that `describe` and `arrays_of` were given.

    Raises:
        ValueError: if the header and the arrays do not agree.
    """
    for name, shape in _shapes(header).items():
        require_shape(arrays.get(name), shape)

    ends = [
        _end(entry, numbers)
        for entry, numbers in zip(header["ends"], arrays["ends"].tolist(), strict=True)
    ]
    last_ends = len(ends) - header["uncorrected"]
    if last_ends < 1:
        raise ValueError("it has no estimate")
    agreement = [
        Agreement(**dict(zip(AGREEMENT_COLUMNS, map(float, row), strict=True)))
        for row in arrays.get("agreement", [])
    ]
    others = RESULT_FIELDS.arguments(header["result"])
    others["warnings"] = notices.rebuild(others["warnings"])
    others |= {name: arrays[key] for key, name in ARRAYS.items() if key in arrays}
    return Result(
        settings=_settings(header, arrays),
        ends=ends[:last_ends],
        uncorrected=ends[last_ends:],
        agreement=agreement,
        simulation=arrays.get("simulation_errors"),
        **others,
    )


def _settings(header: Header, arrays: Arrays) -> Settings:
    variance_columns = None
    if header["variance_names"]:
        variance_columns = pd.DataFrame(arrays["law_columns"].T, columns=header["variance_names"])
    return Settings.from_json(
        header["settings"], clusters=arrays.get("error_clusters"), variance_columns=variance_columns
    )


def _end(entry: list[Any], numbers: list[float]) -> End:
    """An end of the search, from its entry in the header and its row of the array "ends"."""
    status, starts, earlier = entry
    value, gradient, curvature, *theta = numbers
    return End(
        status=Status[status],
        starts=tuple(starts),
        earlier=earlier,
        value=value,
        gradient=gradient,
        curvature=curvature,
        theta=theta,
    )
