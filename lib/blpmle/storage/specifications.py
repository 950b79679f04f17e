"""A `Specification` as header entries and arrays, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.draws.population import Population
from blpmle.inputs.groupings import saved_groupings
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.specification import Specification
from blpmle.integration import MAX_NODES
from blpmle.options.model import ModelOptions
from blpmle.storage import indexes, notices, samples
from blpmle.storage.fields import Header, JsonFields
from blpmle.storage.members import Arrays, Counts, Members, require_shape, without_absent

# The fields of a `Specification` that are stored under their own names, but not as plain JSON.
CODES = ("clusters", "lines", "series")
INSTRUMENTS = ("demand_instruments", "supply_instruments")
WARNINGS = ("warnings", "likelihood_warnings")

# What starts the names of the arrays of a population, from which the sample's consumers are drawn.
POPULATION = "population_"

# `table`, which is all the user's columns, is the one field that is not saved.
MODEL_FIELDS = JsonFields(
    Specification,
    excluded=[
        "table",
        "options",
        "sample",
        "population",
        "index",
        "time",
        "groupings",
        "variables",
        *CODES,
        *INSTRUMENTS,
    ],
)


def describe(spec: Specification) -> Header:
    """The entries of the header that describe a specification."""
    model = MODEL_FIELDS.describe(spec)
    model |= {key: notices.describe(model[key]) for key in WARNINGS}
    population = None
    if spec.population is not None:
        population = {"size": spec.population.size, "seed": spec.population.seed}
    return {
        "model": model,
        "options": spec.options.to_json(),
        **samples.describe(spec.sample),
        "population": population,
        "index": indexes.describe(spec.index),
        "time": _describe_columns(spec.time),
        "groupings": _describe_columns(saved_groupings(spec)),
        "instrument_columns": {name: list(getattr(spec, name)) for name in INSTRUMENTS},
        "variables": {role: _categories(table) for role, table in spec.variables.items()},
    }


def arrays_of(spec: Specification) -> Arrays:
    """The arrays of a specification, by the names under which they are stored."""
    arrays = samples.arrays_of(spec.sample)
    if spec.population is not None:
        arrays |= samples.consumer_arrays(spec.population.people, POPULATION)
    arrays |= without_absent({name: getattr(spec, name) for name in CODES})
    arrays |= {name: getattr(spec, name).to_numpy(np.float64) for name in INSTRUMENTS}
    arrays["periods"] = np.array([column.codes for column in spec.time])
    arrays["groupings"] = np.array([column.codes for column in saved_groupings(spec)], np.int64)
    variables = [column for table in spec.variables.values() for _, column in table.items()]
    arrays["variables"] = np.array([_as_numbers(column) for column in variables])
    return arrays


def _describe_columns(columns: list[Column]) -> list[Any]:
    return [[column.name, column.labels, column.ordered] for column in columns]


def _rebuild_columns(described: list[Any], codes: Any) -> list[Column]:
    return [
        Column(name=name, codes=own_codes, labels=labels, ordered=ordered)
        for (name, labels, ordered), own_codes in zip(described, codes, strict=True)
    ]


def _categories(table: pd.DataFrame) -> dict[str, list[Any] | None]:
    """The categories of each column, or None for a column of numbers."""
    return {
        str(name): column.cat.categories.tolist() if column.dtype == "category" else None
        for name, column in table.items()
    }


def _as_numbers(column: pd.Series) -> np.ndarray:
    numbers = column.cat.codes if column.dtype == "category" else column
    return numbers.to_numpy(np.float64)


def read_arrays(members: Members, header: Header, prefix: str, shared: Arrays) -> Arrays:
    """Read each array, unless it is larger than the header and the earlier arrays imply.

    Args:
        members: the file's members.
        header: the header that describes this specification.
        prefix: what starts the names of this specification's members.
        shared: the arrays to use where the file has no such member.

    Returns:
        The arrays, by their names without the prefix.
    """
    arrays = dict(shared)

    def read(most_entries: int, *names: str) -> None:
        arrays.update(members.read(most_entries, names, prefix))

    counts = Counts.of(header)
    rows = counts.rows
    read(rows, *samples.VECTORS, *CODES, *header["model"]["groups"])
    read(rows * counts.parameters, *samples.MATRICES)
    read(rows * sum(header["factors"]), "factors")
    read(rows * len(header["time"]), "periods")
    read(rows * len(header.get("groupings", ())), "groupings")
    read(rows * sum(map(len, header["variables"].values())), "variables")
    read(2 * rows * counts.nonlinear_parameters, *(f"data_{kind}" for kind in header["data"]))
    for name in INSTRUMENTS:
        read(rows * len(header["instrument_columns"][name]), name)
    if header["survey"] is not None:
        read(rows * max(counts.micro_moments, header["survey"]["width"]), *samples.SURVEY_ARRAYS)

    _, market_sizes = np.unique(arrays["market"], return_counts=True)
    read(int(np.sum(market_sizes**2)), "ownership")

    markets = len(header["model"]["market_ids"])
    node_rows = counts.nonlinear_parameters + header["traits"]
    for start in [""] if header["population"] is None else ["", POPULATION]:
        read(markets, f"{start}rule_sizes", f"{start}rule_of_market")
        consumers = arrays[f"{start}rule_sizes"].clip(max=MAX_NODES).sum()
        read(node_rows * consumers, f"{start}nodes", f"{start}weights")
    return arrays


def rebuild(header: Header, arrays: Arrays) -> Specification:
    """The specification that `describe` and `arrays_of` were given.

    Raises:
        ValueError: if the header and the arrays do not agree.
    """
    sample = samples.rebuild(header, arrays)
    population = None
    if header["population"] is not None:
        population = Population(
            people=replace(sample, **samples.rebuild_consumers(arrays, POPULATION)),
            size=header["population"]["size"],
            seed=header["population"]["seed"],
        )
    index = indexes.rebuild(header["index"])

    others = MODEL_FIELDS.arguments(header["model"])
    others |= {name: notices.rebuild(others[name]) for name in WARNINGS}
    others |= {name: arrays.get(name) for name in CODES}
    for name in INSTRUMENTS:
        others[name] = pd.DataFrame(arrays[name], index, header["instrument_columns"][name])
    spec = Specification(
        options=ModelOptions.from_json(header["options"]),
        sample=sample,
        population=population,
        index=index,
        time=_rebuild_columns(header["time"], arrays["periods"]),
        groupings=_rebuild_columns(header.get("groupings", []), arrays.get("groupings", [])),
        variables=_variables(header, arrays),
        **others,
    )
    _check(spec, header["traits"])
    return spec


def _variables(header: Header, arrays: Arrays) -> dict[str, pd.DataFrame]:
    stored_columns = iter(arrays.get("variables", np.zeros(0)))
    tables = {}
    for role, categories_by_name in header["variables"].items():
        columns: dict[str, Any] = {}
        for name, categories in categories_by_name.items():
            numbers = next(stored_columns)
            if categories is None:
                columns[name] = numbers
            else:
                columns[name] = pd.Categorical.from_codes(numbers.astype(int), categories)
        tables[role] = pd.DataFrame(columns)
    return tables


def _check(spec: Specification, traits: int) -> None:
    rows = len(spec.index)
    samples.check(spec.sample, rows, traits)
    vectors = [getattr(spec, name) for name in CODES] + [column.codes for column in spec.time]
    for vector in [spec.firm_ids, *vectors]:
        require_shape(vector, (rows,))
    require_shape(spec.sample.demand, (rows, len(spec.demand_names)))
    require_shape(spec.sample.cost, (rows, len(spec.cost_names)))
    require_shape(spec.market_ids, (len(spec.sample.nodes),))
    require_shape(spec.market_sizes, (len(spec.sample.nodes),))
    for column in spec.groupings:
        require_shape(column.codes, (rows,))
        if not np.isin(column.codes, np.arange(len(column.labels))).all():
            raise ValueError(f"its groups by {column.name} lack labels")
