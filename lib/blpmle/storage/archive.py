"""The saved form of a fit: a zip of `fit.json` and NumPy arrays. Nothing in it is ever run.

A file holds the fit's specification and its result. The specification of its `Model` can differ,
as when the fit left out the cost equation, so the file also holds whatever differs: header entries
under "original", and arrays whose names start with "original/".

Fields are listed by name, so that the format does not follow changes in the classes. A change to
what is written needs a new VERSION, and a reader for each earlier one.
"""

import io
import json
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle import __version__
from blpmle.core.layout import Effects, Form, Sample, Survey
from blpmle.core.search.status import Status
from blpmle.draws.population import Population
from blpmle.draws.sampling import untilted_model
from blpmle.errors import InputError
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.specification import Specification
from blpmle.integration import MAX_NODES
from blpmle.options.settings import Settings
from blpmle.parameters import BLOCKS
from blpmle.reporting.files import PathLike, accessing, as_path, write
from blpmle.results.result import Agreement, End, Result
from blpmle.storage import indexes, upgrades
from blpmle.storage.members import Arrays, Members, array_bytes, read_member

FORMAT, VERSION = "blpmle fit", 6
MAX_HEADER_BYTES = 500_000_000
ORIGINAL = "original/"  # starts the name of an array in which the model differs from the fit

_MODEL = (
    *("demand_names", "cost_names", "market_ids", "firm_ids", "product_ids", "demand", "cost"),
    *("random", "demographics", "income", "columns", "node_source", "warnings"),
    *("likelihood_warnings", "line_word", "owned", "absorb", "groups", "factors"),
    *("cost_side_lost", "decimal", "headers"),
)
_FORM = ("lognormal", "log_costs", "supply", "log_output")
_SURVEY = ("labels", "means", "conditions", "traits")
_SURVEY_ARRAYS = ("values", "observations", "surveys", "markets", "products")
_RESULT = ("moments", "instruments", "warnings", "influential", "law_boundary", "first_stage")
_CODES = ("clusters", "lines", "series")
_SAMPLE_ARRAYS = ("market", "firm", "shares", "prices", "demand", "cost", "characteristics")
_RESULT_ARRAYS = ("parameters", "covariance", "boundary", "delta", "costs", "residuals")
_OPTIONAL = ("influence", "pulls", "zero_errors", "micro")
_INSTRUMENTS = ("demand_instruments", "supply_instruments")

Header = dict[str, Any]


def save(path: PathLike, model: Specification, spec: Specification, result: Result) -> None:
    """Writes a fit.

    Args:
        path: the file.
        model: the specification of the fit's `Model`.
        spec: the specification that the fit used.
        result: what the fit found.
    """
    header: Header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    header |= _specification_header(spec) | _result_header(result)
    arrays = _specification_arrays(spec) | _result_arrays(result)
    members = {name: array_bytes(array) for name, array in arrays.items()}

    model_arrays = _specification_arrays(model)
    for name, array in model_arrays.items():
        data = array_bytes(array)
        if data != members.get(name):
            members[ORIGINAL + name] = data
    different_entries = {
        key: entry
        for key, entry in _specification_header(model).items()
        if json.dumps(entry) != json.dumps(header[key])
    }
    header["original"] = {"header": different_entries, "arrays": list(model_arrays)}

    # Damage to the zip's directory can hide a member, and some may rightly be absent.
    header["arrays"] = list(members)
    contents = {"fit.json": json.dumps(header, allow_nan=False).encode()}
    contents |= {f"{name}.npy": data for name, data in members.items()}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in contents.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write(path, buffer.getvalue())


def _specification_header(spec: Specification) -> Header:
    survey = spec.sample.survey
    return {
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
        "factors": [len(effects.factors) for effects in spec.sample.effects],
        "variables": {role: _levels(data) for role, data in spec.variables.items()},
    }


def _specification_arrays(spec: Specification) -> Arrays:
    survey = spec.sample.survey
    arrays = {
        **_sample_arrays(spec.sample),
        **(_consumer_arrays(spec.population.people, "population_") if spec.population else {}),
        **{name: getattr(spec, name).to_numpy(np.float64) for name in _INSTRUMENTS},
        **_fields(spec, _CODES),
        **spec.sample.groups,
        **{f"data_{kind}": x for kind, x in spec.sample.data.items()},
        **{f"survey_{name}": getattr(survey, name, None) for name in _SURVEY_ARRAYS},
        "periods": np.array([column.codes for column in spec.time]),
        "variables": np.array(
            [_numbers(c) for data in spec.variables.values() for _, c in data.items()]
        ),
        "factors": np.array([codes for e in spec.sample.effects for codes in e.factors], np.int64),
    }
    return {name: array for name, array in arrays.items() if array is not None}


def _result_header(result: Result) -> Header:
    tables = _law_tables(result)
    ends = [*result.ends, *result.uncorrected]
    return {
        "settings": result.settings.to_json(),
        "law_columns": {name: list(table) for name, table in tables.items()},
        "result": _fields(result, _RESULT),
        "ends": [[end.status.name, end.starts, end.earlier] for end in ends],
        "uncorrected": len(result.uncorrected),
    }


def _result_arrays(result: Result) -> Arrays:
    tables = _law_tables(result)
    ends = [*result.ends, *result.uncorrected]
    arrays = {
        "simulation_errors": result.simulation_errors,
        **_fields(result, _RESULT_ARRAYS),
        **_fields(result, _OPTIONAL),
        "agreement": np.array(result.agreement, np.float64),
        "law_columns": np.array([x for table in tables.values() for x in table.to_numpy().T]),
        "error_clusters": result.settings.clusters,
        # JSON has no infinity and no NaN.
        "ends": np.array([[e.value, e.gradient, e.curvature, *e.theta] for e in ends]),
    }
    return {name: array for name, array in arrays.items() if array is not None}


def _law_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The options of the shocks' distribution that have a value for each row."""
    return {name: x for name, x in result.settings.law.items() if isinstance(x, pd.DataFrame)}


def read(path: PathLike) -> tuple[Specification, Specification, Result]:
    """What `save` was given: the model's specification, the fit's, and the result."""
    with accessing(path, "opened"):
        stream = as_path(path).open("rb")
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = _read_header(archive, path)
            members = Members(archive, header.get("arrays", ()))
            arrays = _read_specification_arrays(members, header, "", {})
            arrays |= _read_result_arrays(members, header)
            upgrades.upgrade_arrays(header, arrays)
            spec, result = _specification(header, arrays), _result(header, arrays)
            _check_specification(spec, header["traits"])
            _check_result(spec, result)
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
    header = json.loads(read_member(archive, "fit.json", MAX_HEADER_BYTES))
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
    if original is None:  # a file from before version 6 holds only the fit's
        return untilted_model(spec)
    model_header = header | original["header"]
    shared = {name: fit_arrays[name] for name in original["arrays"] if name in fit_arrays}
    arrays = _read_specification_arrays(members, model_header, ORIGINAL, shared)
    model = _specification(model_header, arrays)
    _check_specification(model, model_header["traits"])
    return model


def _read_specification_arrays(
    members: Members, header: Header, prefix: str, shared: Arrays
) -> Arrays:
    """Each array is read only if it is no larger than the header and earlier arrays imply.

    Args:
        members: the file's.
        header: the one that describes this specification.
        prefix: what starts the names of this specification's members.
        shared: the arrays to use where the file has no such member.
    """
    model, arrays = header["model"], dict(shared)

    def read(entries: int, *names: str) -> None:
        arrays.update(members.read(entries, names, prefix))

    rows, nonlinear, parameters, moments = _counts(header)
    survey_width = header["survey"]["width"] if header["survey"] else 0
    read(rows, "market", "firm", "shares", "prices", *_CODES, *model["groups"])
    read(rows * sum(header["factors"]), "factors")
    read(rows * len(header["time"]), "periods")
    read(rows * sum(map(len, header["variables"].values())), "variables")
    read(rows * parameters, "demand", "cost", "characteristics")
    read(rows * max(moments, survey_width), *(f"survey_{name}" for name in _SURVEY_ARRAYS))
    read(2 * rows * nonlinear, *(f"data_{kind}" for kind in header["data"]))
    for stem in ("", "population_") if header.get("population") else ("",):
        read(len(model["market_ids"]), f"{stem}rule_sizes", f"{stem}rule_of_market")
        consumers = arrays[f"{stem}rule_sizes"].clip(max=MAX_NODES).sum()
        read((nonlinear + header["traits"]) * consumers, f"{stem}nodes", f"{stem}weights")
    read(int(np.sum(np.unique(arrays["market"], return_counts=True)[1] ** 2)), "ownership")
    for name in _INSTRUMENTS:
        read(rows * len(header["instrument_columns"][name]), name)
    return arrays


def _read_result_arrays(members: Members, header: Header) -> Arrays:
    """Each array is read only if it is no larger than the header implies."""
    rows, nonlinear, parameters, moments = _counts(header)
    law_columns = sum(map(len, header["law_columns"].values()))
    by_parameter = "parameters", "covariance", "boundary", "simulation_errors"
    return {
        **members.read(rows, ["delta", "costs", "error_clusters"]),
        **members.read(2 * rows, ["residuals"]),
        **members.read((rows + moments) * parameters, _OPTIONAL),
        **members.read(rows * law_columns, ["law_columns"]),
        **members.read(2 * len(Agreement._fields), ["agreement"]),
        **members.read(parameters**2, by_parameter),
        **members.read(len(header["ends"]) * (3 + nonlinear), ["ends"]),
    }


def _counts(header: Header) -> tuple[int, int, int, int]:
    """The numbers of rows, of nonlinear parameters, of all parameters, and of micro moments."""
    model = header["model"]
    nonlinear = sum(len(names) for _, names, _ in header["blocks"])
    others = model["demand_names"] + model["cost_names"] + header["settings"]["distribution_names"]
    moments = len(header["survey"]["labels"]) if header["survey"] else 0
    return len(model["firm_ids"]), nonlinear, nonlinear + len(others), moments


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
    columns = iter(arrays.get("law_columns", np.zeros(0)))
    names = header["law_columns"].get("variance")
    variance = names and pd.DataFrame({name: next(columns) for name in names})
    settings = Settings.from_json(header["settings"], clusters=clusters, variance_columns=variance)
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


def _check_specification(spec: Specification, traits: int) -> None:
    sample, rows, tastes = spec.sample, len(spec.index), len(spec.form.terms)
    if sample.survey is not None:  # its expressions must be arithmetic in its own columns
        next(replace(sample.survey, markets=sample.survey.markets | True).cells(sample))
    by_row = [*_fields(spec, _CODES).values(), *sample.groups.values(), spec.firm_ids]
    by_row += [codes for effects in sample.effects for codes in effects.factors]
    by_row += [column.codes for column in spec.time]
    by_row += [sample.market, sample.firm, sample.shares, sample.prices]
    by_row += [columns[:, 0] for columns in sample.data.values()]
    consumers = zip(sample.nodes, sample.weights, strict=True)
    _check_shapes(
        *((array, (rows,)) for array in by_row),
        *((nodes, (tastes + traits, len(weights))) for nodes, weights in consumers),
        (sample.demand, (rows, len(spec.demand_names))),
        (sample.cost, (rows, len(spec.cost_names))),
        (sample.characteristics, (rows, tastes)),
        (spec.market_ids, (len(sample.nodes),)),
    )
    if not np.array_equal(np.unique(sample.market), np.arange(len(spec.market_ids))):
        raise ValueError("its rows do not agree with its markets")


def _check_result(spec: Specification, result: Result) -> None:
    rows, survey = len(spec.index), spec.sample.survey
    moments = len(survey.labels) if survey else 0
    nonlinear, parameters = len(spec.form.names), len(result.names(spec))
    by_nonlinear = result.boundary, result.best.theta, result.zero_errors
    _check_shapes(
        *((array, (rows,)) for array in (result.delta, result.costs, result.settings.clusters)),
        *((array, (nonlinear,)) for array in by_nonlinear),
        *((array, (parameters,)) for array in (result.parameters, result.simulation)),
        (result.covariance, (parameters, parameters)),
        (result.residuals, (2, rows)),
        (result.influence, (rows, nonlinear)),
        (result.pulls, (rows + moments, nonlinear)),
        (result.micro, (moments, 2)),
    )


def _check_shapes(*expected: tuple[Any, tuple[int, ...]]) -> None:
    """Each array must have the shape beside it, unless it is absent."""
    if any(array is not None and np.shape(array) != shape for array, shape in expected):
        raise ValueError("its parts do not agree in size")
