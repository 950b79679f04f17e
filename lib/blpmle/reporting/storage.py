"""The saved form of a fit: a zip of `fit.json` and NumPy arrays. Nothing in it is ever run.

Fields are listed by name, so that the format does not follow changes in the classes. A change to
what is written needs a new VERSION, and a reader for each earlier one.
"""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from blpmle import __version__
from blpmle.core.sample import Form, Sample
from blpmle.errors import InputError
from blpmle.estimation.result import End, Result, Settings
from blpmle.inputs import Specification
from blpmle.reporting.files import PathLike, write

FORMAT, VERSION = "blpmle fit", 1

_MODEL = (
    *("nonlinear_names", "demand_names", "cost_names", "market_ids", "firm_ids", "product_ids"),
    *("demand", "cost", "random", "demographics", "income", "log_costs", "lognormal_price"),
    *("market_size", "columns", "node_source", "warnings"),
)
_FORM = ("on_price", "sigmas", "lognormal", "log_costs")
_SETTINGS = ("method", "estimator", "std_errors", "inversion", "initial_update")
_RESULT = ("moments", "instruments", "warnings")
_END = ("converged", "message", "starts")
_SAMPLE_ARRAYS = ("market", "firm", "shares", "prices", "demand", "cost", "characteristics")
_RESULT_ARRAYS = ("parameters", "covariance", "boundary", "delta", "costs", "residuals")
_INSTRUMENTS = ("demand_instruments", "supply_instruments")

Arrays = dict[str, np.ndarray]


def save(path: PathLike, spec: Specification, result: Result) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": _fields(spec, _MODEL),
        "form": _fields(spec.sample.form, _FORM),
        "index": _describe_index(spec.index),
        "instrument_columns": {name: list(getattr(spec, name)) for name in _INSTRUMENTS},
        "settings": _fields(result.settings, _SETTINGS),
        "result": _fields(result, _RESULT),
        "ends": [_fields(end, _END) for end in result.ends],
    }
    arrays = {
        **_sample_arrays(spec.sample),
        **_fields(result, _RESULT_ARRAYS),
        **{name: getattr(spec, name).to_numpy(np.float64) for name in _INSTRUMENTS},
        **({} if spec.clusters is None else {"clusters": spec.clusters}),
        # JSON has no infinity and no NaN.
        "ends": np.array([[e.value, e.gradient, e.curvature, *e.theta] for e in result.ends]),
    }
    members = {"fit.json": json.dumps(header, allow_nan=False).encode()}
    for name, array in arrays.items():
        np.save(stream := io.BytesIO(), array, allow_pickle=False)
        members[f"{name}.npy"] = stream.getvalue()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write(path, buffer.getvalue())


def read(path: PathLike) -> tuple[Specification, Result]:
    try:
        stream = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror or error}.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = json.loads(archive.read("fit.json"))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header is not that of a fit")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} is in version {header['version']} of the saved format, and blpmle "
                    f"{__version__} reads up to version {VERSION}. Upgrade blpmle to open it."
                )
            arrays = {
                name.removesuffix(".npy"): _array(archive.read(name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        spec, result = _specification(header, arrays), _result(header, arrays)
        _check_shapes(spec, result)
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each fail on damage in their own ways
        raise InputError(
            f"{path} is damaged, or is not a fit saved by blpmle ({error})."
        ) from error
    return spec, result


def _fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: source[name] if type(source) is dict else getattr(source, name) for name in names}


def _array(data: bytes) -> np.ndarray:
    array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    if array.dtype not in (np.float64, np.int64, np.bool_):
        raise ValueError(f"it holds an array of {array.dtype}")
    return array


def _sample_arrays(sample: Sample) -> Arrays:
    """Markets that share their consumers share one copy of them."""
    keys = [(id(n), id(w)) for n, w in zip(sample.nodes, sample.weights, strict=True)]
    holders = {key: t for t, key in enumerate(keys)}
    numbers = {key: number for number, key in enumerate(holders)}
    arrays = _fields(sample, _SAMPLE_ARRAYS) | {
        "nodes": np.hstack([sample.nodes[t] for t in holders.values()]),
        "weights": np.hstack([sample.weights[t] for t in holders.values()]),
        "rule_sizes": np.array([len(sample.weights[t]) for t in holders.values()], np.int64),
        "rule_of_market": np.array([numbers[key] for key in keys], np.int64),
    }
    if sample.ownership is not None:
        arrays["ownership"] = np.concatenate([matrix.ravel() for matrix in sample.ownership])
    return arrays


def _specification(header: dict[str, Any], arrays: Arrays) -> Specification:
    cuts = np.cumsum(arrays["rule_sizes"])[:-1]
    nodes = [np.ascontiguousarray(block) for block in np.hsplit(arrays["nodes"], cuts)]
    weights, ownership = np.split(arrays["weights"], cuts), None
    if "ownership" in arrays:
        sizes = np.bincount(arrays["market"])
        blocks = np.split(arrays["ownership"], np.cumsum(sizes**2)[:-1])
        ownership = [block.reshape(size, size) for block, size in zip(blocks, sizes, strict=True)]
    form = _fields(header["form"], _FORM)
    form["on_price"] = tuple(form["on_price"])
    sample = Sample(
        form=Form(**form),
        nodes=[nodes[rule] for rule in arrays["rule_of_market"]],
        weights=[weights[rule] for rule in arrays["rule_of_market"]],
        ownership=ownership,
        **_fields(arrays, _SAMPLE_ARRAYS),
    )
    index, columns = _index(header["index"]), header["instrument_columns"]
    return Specification(
        sample=sample,
        index=index,
        clusters=arrays.get("clusters"),
        **{name: pd.DataFrame(arrays[name], index, columns[name]) for name in _INSTRUMENTS},
        **_fields(header["model"], _MODEL),
    )


def _result(header: dict[str, Any], arrays: Arrays) -> Result:
    pairs = zip(header["ends"], arrays["ends"].tolist(), strict=True)
    return Result(
        settings=Settings(**_fields(header["settings"], _SETTINGS)),
        ends=[
            End(theta, value, gradient=gradient, curvature=curvature, **_fields(end, _END))
            for end, (value, gradient, curvature, *theta) in pairs
        ],
        **_fields(header["result"], _RESULT),
        **_fields(arrays, _RESULT_ARRAYS),
    )


def _check_shapes(spec: Specification, result: Result) -> None:
    sample, rows = spec.sample, len(spec.index)
    nonlinear, parameters = len(spec.nonlinear_names), len(spec.names)
    by_row = (sample.market, sample.firm, sample.shares, sample.prices, result.delta, result.costs)
    consistent = (
        all(array.shape == (rows,) for array in by_row)
        and len(spec.firm_ids) == rows
        and sample.demand.shape == (rows, len(spec.demand_names))
        and sample.cost.shape == (rows, len(spec.cost_names))
        and sample.characteristics.shape == (rows, nonlinear)
        and np.array_equal(np.unique(sample.market), np.arange(len(spec.market_ids)))
        and len(sample.nodes) == len(spec.market_ids)
        and all(
            nodes.shape == (nonlinear, len(weights))
            for nodes, weights in zip(sample.nodes, sample.weights, strict=True)
        )
        and result.parameters.shape == (parameters,)
        and result.covariance.shape == (parameters, parameters)
        and result.residuals.shape == (2, rows)
        and len(result.boundary) == len(result.best.theta) == len(sample.form.on_price) == nonlinear
    )
    if not consistent:
        raise ValueError("its parts do not agree in size")


def _describe_index(index: pd.Index) -> list[dict[str, Any]]:
    """Each level's name, type and values. Labels that JSON has no type for become text."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if isinstance(value, tuple):
            return list(map(plain, value))
        if pd.isna(value):
            return None
        finite = isinstance(value, float) and np.isfinite(value)
        return value if finite or isinstance(value, int | str) else str(value)

    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [
        {"name": plain(level.name), "dtype": str(level.dtype), "values": list(map(plain, level))}
        for level in levels
    ]


def _index(description: list[dict[str, Any]]) -> pd.Index:
    def label(value: Any) -> Any:
        return tuple(map(label, value)) if isinstance(value, list) else value

    def level(name: Any, dtype: str, values: list[Any]) -> pd.Index:
        labels = pd.Index(map(label, values), object, name=label(name), tupleize_cols=False)
        try:
            # Another release of pandas reads "str" as a request to turn gaps into text.
            return labels.infer_objects() if dtype == "str" else labels.astype(dtype)
        except (TypeError, ValueError):  # a type that this pandas cannot rebuild from text
            return labels

    levels = [level(**entry) for entry in description]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
