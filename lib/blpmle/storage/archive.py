"""The saved form of a fit: a zip of `fit.json` and NumPy arrays. Nothing in it is ever run.

Fields are listed by name, so that the format does not follow changes in the classes. A change to
what is written needs a new VERSION, and a reader for each earlier one.
"""

import io
import json
import os
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle import __version__
from blpmle.core.layout import Effects, Form, Sample, Survey
from blpmle.core.search.status import Status
from blpmle.draws.population import Population
from blpmle.errors import InputError, listing
from blpmle.estimation.result import Agreement, End, Result, Settings
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.specification import Specification
from blpmle.integration import MAX_NODES
from blpmle.parameters import BLOCKS
from blpmle.reporting.files import PathLike, write
from blpmle.storage import indexes, upgrades

FORMAT, VERSION = "blpmle fit", 5
MAX_HEADER_BYTES = 500_000_000
MAX_EXTRA_BYTES = 1_000_000  # of members that are no part of a fit, and are never read

_MODEL = (
    *("demand_names", "cost_names", "market_ids", "firm_ids", "product_ids", "demand", "cost"),
    *("random", "demographics", "income", "columns", "node_source", "warnings"),
    *("likelihood_warnings", "line_word", "owned", "absorb", "groups", "factors"),
)
_FORM = ("lognormal", "log_costs", "supply", "log_output")
_SURVEY = ("labels", "means", "conditions", "traits")
_SURVEY_ARRAYS = ("values", "observations", "surveys", "markets", "products")
_SETTINGS = (
    *("method", "estimator", "std_errors", "inversion", "initial_update", "steps"),
    *("centre_clusters", "fixed", "borrowed", "law", "law_names", "bias_correction"),
    *("fixed_law", "bounds", "count_effects", "cluster", "known_zeros", "uncorrelated"),
    "exogenous",
)
_RESULT = ("moments", "instruments", "warnings", "influential", "law_boundary", "first_stage")
_CODES = ("clusters", "lines", "series")
_SAMPLE_ARRAYS = ("market", "firm", "shares", "prices", "demand", "cost", "characteristics")
_RESULT_ARRAYS = ("parameters", "covariance", "boundary", "delta", "costs", "residuals")
_OPTIONAL = ("influence", "pulls", "zero_errors", "micro")
_INSTRUMENTS = ("demand_instruments", "supply_instruments")

Arrays = dict[str, np.ndarray]


def save(path: PathLike, spec: Specification, result: Result) -> None:
    ends, survey = [*result.ends, *result.uncorrected], spec.sample.survey
    tables = {k: x for k, x in result.settings.law.items() if isinstance(x, pd.DataFrame)}
    law = {name: x for name, x in result.settings.law.items() if name not in tables}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": _fields(spec, _MODEL),
        "form": _fields(spec.form, _FORM),
        "blocks": [[block.kind, block.names, block.terms] for block in spec.form.blocks],
        "time": [[column.name, column.labels, column.ordered] for column in spec.time],
        "population": spec.population and _fields(spec.population, ("size", "seed")),
        "survey": survey and _fields(survey, _SURVEY) | {"width": survey.products.shape[1]},
        "traits": len(spec.sample.nodes[0]) - len(spec.form.terms),
        "data": list(spec.sample.data),
        "index": indexes.describe(spec.index),
        "instrument_columns": {name: list(getattr(spec, name)) for name in _INSTRUMENTS},
        "settings": _fields(result.settings, _SETTINGS) | {"law": law},
        "law_columns": {name: list(table) for name, table in tables.items()},
        "result": _fields(result, _RESULT),
        "ends": [[end.status.name, end.starts, end.earlier] for end in ends],
        "uncorrected": len(result.uncorrected),
        "factors": [len(effects.factors) for effects in spec.sample.effects],
        "variables": {role: _levels(data) for role, data in spec.variables.items()},
    }
    arrays = {
        **_sample_arrays(spec.sample),
        **(_consumer_arrays(spec.population.people, "population_") if spec.population else {}),
        "simulation_errors": result.simulation_errors,
        **_fields(result, _RESULT_ARRAYS),
        **{name: getattr(spec, name).to_numpy(np.float64) for name in _INSTRUMENTS},
        **_fields(spec, _CODES),
        **spec.sample.groups,
        **{f"data_{kind}": x for kind, x in spec.sample.data.items()},
        **{f"survey_{name}": getattr(survey, name, None) for name in _SURVEY_ARRAYS},
        "periods": np.array([column.codes for column in spec.time]),
        **_fields(result, _OPTIONAL),
        "agreement": np.array(result.agreement, np.float64),
        "law_columns": np.array([x for table in tables.values() for x in table.to_numpy().T]),
        "error_clusters": result.settings.clusters,
        "variables": np.array(
            [_numbers(c) for data in spec.variables.values() for _, c in data.items()]
        ),
        "factors": np.array([codes for e in spec.sample.effects for codes in e.factors], np.int64),
        # JSON has no infinity and no NaN.
        "ends": np.array([[e.value, e.gradient, e.curvature, *e.theta] for e in ends]),
    }
    # Damage to the zip's directory can hide a member, and some may rightly be absent.
    header["arrays"] = [name for name, array in arrays.items() if array is not None]
    members = {"fit.json": json.dumps(header, allow_nan=False).encode()}
    for name, array in arrays.items():
        if array is not None:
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
            header = json.loads(_member(archive, "fit.json", MAX_HEADER_BYTES))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header is not that of a fit")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} is in version {header['version']} of the saved format, and blpmle "
                    f"{__version__} reads up to version {VERSION}. Upgrade blpmle to open it."
                )
            upgrades.upgrade_header(header)
            upgrades.upgrade_arrays(header, arrays := _arrays(archive, header))
        spec, result = _specification(header, arrays), _result(header, arrays)
        _check_shapes(spec, result, header["traits"])
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each fail on damage in their own ways
        raise InputError(
            f"{path} is damaged, or is not a fit saved by blpmle ({error})."
        ) from error
    return spec, result


def _arrays(archive: zipfile.ZipFile, header: dict[str, Any]) -> Arrays:
    """Each array is read only if it is no larger than the header and earlier arrays imply."""
    model, arrays = header["model"], {}
    unread = {member.filename: member.file_size for member in archive.infolist()}
    del unread["fit.json"]
    if lost := [name for name in header.get("arrays", ()) if f"{name}.npy" not in unread]:
        raise ValueError(f"it lacks {listing(lost)}")

    def read(entries: int, *names: str) -> None:
        for name in names:
            if unread.pop(f"{name}.npy", None) is not None:
                arrays[name] = _array(_member(archive, f"{name}.npy", 8 * int(entries) + 1_000))

    rows, nonlinear = len(model["firm_ids"]), sum(len(names) for _, names, _ in header["blocks"])
    width = nonlinear + len(
        model["demand_names"] + model["cost_names"] + header["settings"]["law_names"]
    )
    read(rows, "market", "firm", "shares", "prices", "delta", "costs")
    read(rows, *_CODES, *model["groups"], "error_clusters")
    read(rows * sum(header["factors"]), "factors")
    read(rows * len(header["time"]), "periods")
    read(rows * sum(map(len, header["variables"].values())), "variables")
    survey = header["survey"] or {"labels": (), "width": 0}
    moments = len(survey["labels"])
    read((rows + moments) * width, "demand", "cost", "characteristics", "residuals", *_OPTIONAL)
    read(rows * max(moments, survey["width"]), *(f"survey_{name}" for name in _SURVEY_ARRAYS))
    read(2 * rows * nonlinear, *(f"data_{kind}" for kind in header["data"]))
    read(rows * sum(map(len, header["law_columns"].values())), "law_columns")
    read(2 * len(Agreement._fields), "agreement")
    read(width**2, "parameters", "covariance", "boundary", "simulation_errors")
    read(len(header["ends"]) * (3 + nonlinear), "ends")
    for stem in ("", "population_") if header.get("population") else ("",):
        read(len(model["market_ids"]), f"{stem}rule_sizes", f"{stem}rule_of_market")
        consumers = arrays[f"{stem}rule_sizes"].clip(max=MAX_NODES).sum()
        read((nonlinear + header["traits"]) * consumers, f"{stem}nodes", f"{stem}weights")
    read(int(np.sum(np.unique(arrays["market"], return_counts=True)[1] ** 2)), "ownership")
    for name in _INSTRUMENTS:
        read(rows * len(header["instrument_columns"][name]), name)
    if sum(unread.values()) > MAX_EXTRA_BYTES:
        raise ValueError(
            f"it also holds {listing(unread)}, of {sum(unread.values()):,} bytes, and the limit on "
            f"what is no part of a fit is {MAX_EXTRA_BYTES:,}"
        )
    return arrays


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    if (size := archive.getinfo(name).file_size) > limit:
        raise ValueError(f"its {name} has {size:,} bytes, and the limit for it is {limit:,}")
    with archive.open(name) as stream:
        return stream.read(size + 1)  # the extra byte makes zipfile check the checksum


def _levels(data: pd.DataFrame) -> dict[str, list[Any] | None]:
    return {
        str(n): c.cat.categories.tolist() if c.dtype == "category" else None
        for n, c in data.items()
    }


def _numbers(column: pd.Series) -> np.ndarray:
    return (column.cat.codes if column.dtype == "category" else column).to_numpy(np.float64)


def _variable(numbers: np.ndarray, levels: list[Any] | None) -> Any:
    return numbers if levels is None else pd.Categorical.from_codes(numbers.astype(int), levels)


def _fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: source[name] if type(source) is dict else getattr(source, name) for name in names}


def _array(data: bytes) -> np.ndarray:
    array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    if array.dtype not in (np.float64, np.int64, np.bool_):
        raise ValueError(f"it holds an array of {array.dtype}")
    return array


def _consumer_arrays(sample: Sample, stem: str) -> Arrays:
    """Markets that share their consumers share one copy of them."""
    keys = [(id(n), id(w)) for n, w in zip(sample.nodes, sample.weights, strict=True)]
    holders = {key: t for t, key in enumerate(keys)}
    numbers = {key: number for number, key in enumerate(holders)}
    return {
        f"{stem}nodes": np.hstack([sample.nodes[t] for t in holders.values()]),
        f"{stem}weights": np.hstack([sample.weights[t] for t in holders.values()]),
        f"{stem}rule_sizes": np.array([len(sample.weights[t]) for t in holders.values()], np.int64),
        f"{stem}rule_of_market": np.array([numbers[key] for key in keys], np.int64),
    }


def _consumers(arrays: Arrays, stem: str) -> dict[str, Any]:
    cuts, rules = np.cumsum(arrays[f"{stem}rule_sizes"])[:-1], arrays[f"{stem}rule_of_market"]
    nodes = [np.ascontiguousarray(each) for each in np.hsplit(arrays[f"{stem}nodes"], cuts)]
    weights = np.split(arrays[f"{stem}weights"], cuts)
    return {"nodes": [nodes[k] for k in rules], "weights": [weights[k] for k in rules]}


def _sample_arrays(sample: Sample) -> Arrays:
    arrays = _fields(sample, _SAMPLE_ARRAYS) | _consumer_arrays(sample, "")
    if sample.ownership is not None:
        arrays["ownership"] = np.concatenate([matrix.ravel() for matrix in sample.ownership])
    return arrays


def _specification(header: dict[str, Any], arrays: Arrays) -> Specification:
    ownership = population = survey = None
    if header["survey"]:
        numeric: Any = {name: arrays[f"survey_{name}"] for name in _SURVEY_ARRAYS}
        survey = Survey(**_fields(header["survey"], _SURVEY), **numeric)
    if "ownership" in arrays:
        sizes = np.bincount(arrays["market"])
        flat = np.split(arrays["ownership"], np.cumsum(sizes**2)[:-1])
        ownership = [each.reshape(size, size) for each, size in zip(flat, sizes, strict=True)]
    kinds = {block.kind: block for block in BLOCKS}
    blocks = (kinds[kind](tuple(names), tuple(terms)) for kind, names, terms in header["blocks"])
    factors, first = list(arrays.get("factors", ())), header["factors"][0]
    numbers = iter(arrays.get("variables", ()))
    variables = {
        role: pd.DataFrame({name: _variable(next(numbers), x) for name, x in levels.items()})
        for role, levels in header["variables"].items()
    }
    sample = Sample(
        form=Form(tuple(blocks), **_fields(header["form"], _FORM)),
        **_consumers(arrays, ""),
        ownership=ownership,
        groups={kind: arrays[kind] for kind in header["model"]["groups"]},
        data={kind: arrays[f"data_{kind}"] for kind in header["data"]},
        survey=survey,
        effects=(Effects(factors[:first]), Effects(factors[first:])),
        **_fields(arrays, _SAMPLE_ARRAYS),
    )
    if given := header.get("population"):
        people = replace(sample, **_consumers(arrays, "population_"))
        population = Population(people, given["size"], given["seed"])
    index, columns = indexes.rebuild(header["index"]), header["instrument_columns"]
    return Specification(
        sample=sample,
        population=population,
        index=index,
        variables=variables,
        time=[
            Column(name, codes, *rest)
            for (name, *rest), codes in zip(header["time"], arrays["periods"], strict=True)
        ],
        **_fields(dict.fromkeys(_CODES) | arrays, _CODES),
        **{name: pd.DataFrame(arrays[name], index, columns[name]) for name in _INSTRUMENTS},
        **_fields(header["model"], _MODEL),
    )


def _result(header: dict[str, Any], arrays: Arrays) -> Result:
    pairs = zip(header["ends"], arrays["ends"].tolist(), strict=True)
    ends = [
        End(Status[name], tuple(starts), gradient, curvature, earlier, theta=theta, value=value)
        for (name, starts, earlier), (value, gradient, curvature, *theta) in pairs
    ]
    count, clusters = len(ends) - header["uncorrected"], arrays.get("error_clusters")
    settings = Settings(**_fields(header["settings"], _SETTINGS), clusters=clusters)
    columns = iter(arrays.get("law_columns", np.zeros(0)))
    for option, names in header["law_columns"].items():
        settings.law[option] = pd.DataFrame({name: next(columns) for name in names})
    return Result(
        settings=settings,
        agreement=[Agreement(*map(float, row)) for row in arrays.get("agreement", [])],
        ends=ends[:count],
        uncorrected=ends[count:],
        **_fields(dict.fromkeys(_OPTIONAL) | arrays, _OPTIONAL),
        simulation=arrays.get("simulation_errors"),
        **_fields(header["result"], _RESULT),
        **_fields(arrays, _RESULT_ARRAYS),
    )


def _check_shapes(spec: Specification, result: Result, traits: int) -> None:
    sample, rows = spec.sample, len(spec.index)
    moments = len(sample.survey.labels) if sample.survey else 0
    if sample.survey is not None:  # its expressions must be arithmetic in its own columns
        next(replace(sample.survey, markets=sample.survey.markets | True).cells(sample))
    nonlinear, parameters = len(spec.form.names), len(result.names(spec))
    tastes, factors = (
        len(spec.form.terms),
        [x for effects in sample.effects for x in effects.factors],
    )
    by_row = [*_fields(spec, _CODES).values(), *sample.groups.values(), *factors, spec.firm_ids]
    by_row += [column.codes for column in spec.time]
    by_row += [sample.market, sample.firm, sample.shares, sample.prices, result.delta, result.costs]
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        *((array, (rows,)) for array in (*by_row, result.settings.clusters)),
        *(
            (x, (tastes + traits, len(w)))
            for x, w in zip(sample.nodes, sample.weights, strict=True)
        ),
        *((array, (nonlinear,)) for array in (result.boundary, result.best.theta)),
        (sample.demand, (rows, len(spec.demand_names))),
        (sample.cost, (rows, len(spec.cost_names))),
        (sample.characteristics, (rows, tastes)),
        (spec.market_ids, (len(sample.nodes),)),
        *((array, (parameters,)) for array in (result.parameters, result.simulation)),
        (result.covariance, (parameters, parameters)),
        (result.residuals, (2, rows)),
        (result.influence, (rows, nonlinear)),
        (result.pulls, (rows + moments, nonlinear)),
        (result.micro, (moments, 2)),
        *((x[:, 0], (rows,)) for x in sample.data.values()),
        (result.zero_errors, (nonlinear,)),
    ]
    coded = np.array_equal(np.unique(sample.market), np.arange(len(spec.market_ids)))
    if not coded or any(x is not None and np.shape(x) != shape for x, shape in shapes):
        raise ValueError("its parts do not agree in size")
