"""A `Sample`, which is the numbers of a model, as header entries and arrays, and back."""

from typing import Any

import numpy as np

from blpmle.core.layout import Effects, Form, Sample, Survey
from blpmle.core.layout.expressions import evaluate
from blpmle.parameters import BLOCKS
from blpmle.storage.fields import Header, JsonFields
from blpmle.storage.members import Arrays, require_shape, without_absent

# The fields of a `Sample` that are stored as arrays of the same names: those with one number for
# each row, and those with several.
VECTORS = ("market", "firm", "shares", "prices")
MATRICES = ("demand", "cost", "characteristics")

# The array fields of a `Survey`, by the names under which they are stored.
SURVEY_ARRAYS = {
    "survey_values": "values",
    "survey_observations": "observations",
    "survey_surveys": "surveys",
    "survey_markets": "markets",
    "survey_products": "products",
    "survey_market_weights": "market_weights",
}

FORM_FIELDS = JsonFields(Form, excluded=["blocks"])
SURVEY_FIELDS = JsonFields(Survey, excluded=list(SURVEY_ARRAYS.values()))


def describe(sample: Sample) -> Header:
    """The entries of the header that describe a sample."""
    survey = None
    if sample.survey is not None:
        survey = SURVEY_FIELDS.describe(sample.survey) | {"width": sample.survey.products.shape[1]}
    return {
        "form": FORM_FIELDS.describe(sample.form),
        "blocks": [[block.kind, block.names, block.terms] for block in sample.form.blocks],
        "survey": survey,
        # The rows of the nodes beyond those that the tastes use.
        "traits": len(sample.nodes[0]) - len(sample.form.terms),
        "data": list(sample.data),
        # For each equation, the number of factors of its absorbed effects.
        "factors": [len(effects.factors) for effects in sample.effects],
    }


def arrays_of(sample: Sample) -> Arrays:
    """The arrays of a sample, by the names under which they are stored."""
    arrays = {name: getattr(sample, name) for name in VECTORS + MATRICES}
    arrays |= consumer_arrays(sample, "")
    if sample.ownership is not None:
        arrays["ownership"] = np.concatenate([matrix.ravel() for matrix in sample.ownership])
    arrays |= sample.groups
    arrays |= {f"data_{kind}": columns for kind, columns in sample.data.items()}
    if sample.survey is not None:
        stored = {key: getattr(sample.survey, name) for key, name in SURVEY_ARRAYS.items()}
        arrays |= without_absent(stored)
    factors = [codes for effects in sample.effects for codes in effects.factors]
    arrays["factors"] = np.array(factors, np.int64)
    return arrays


def consumer_arrays(sample: Sample, prefix: str) -> Arrays:
    """The nodes and weights of a sample's markets.

    Markets that share their consumers share one integration rule, which is stored once.

    Args:
        sample: the sample.
        prefix: what starts the name of each array.

    Returns:
        The rules' nodes and weights side by side, each rule's size, and each market's rule.
    """
    rule_numbers: dict[tuple[int, int], int] = {}
    rules: list[tuple[np.ndarray, np.ndarray]] = []
    rule_of_market = []
    for nodes, weights in zip(sample.nodes, sample.weights, strict=True):
        identity = id(nodes), id(weights)
        if identity not in rule_numbers:
            rule_numbers[identity] = len(rules)
            rules.append((nodes, weights))
        rule_of_market.append(rule_numbers[identity])
    return {
        f"{prefix}nodes": np.hstack([nodes for nodes, _ in rules]),
        f"{prefix}weights": np.hstack([weights for _, weights in rules]),
        f"{prefix}rule_sizes": np.array([len(weights) for _, weights in rules], np.int64),
        f"{prefix}rule_of_market": np.array(rule_of_market, np.int64),
    }


def rebuild(header: Header, arrays: Arrays) -> Sample:
    """The sample that `describe` and `arrays_of` were given."""
    factors = list(arrays.get("factors", ()))
    demand_factors = header["factors"][0]
    by_row: dict[str, Any] = {name: arrays[name] for name in VECTORS + MATRICES}
    return Sample(
        form=_form(header),
        **by_row,
        **rebuild_consumers(arrays, ""),
        ownership=_ownership(arrays),
        groups={kind: arrays[kind] for kind in header["model"]["groups"]},
        data={kind: arrays[f"data_{kind}"] for kind in header["data"]},
        survey=_survey(header, arrays),
        effects=(Effects(factors[:demand_factors]), Effects(factors[demand_factors:])),
    )


def rebuild_consumers(arrays: Arrays, prefix: str) -> dict[str, Any]:
    """What `consumer_arrays` stored, as the `nodes` and `weights` of a `Sample`."""
    boundaries = np.cumsum(arrays[f"{prefix}rule_sizes"])[:-1]
    nodes = [np.ascontiguousarray(x) for x in np.hsplit(arrays[f"{prefix}nodes"], boundaries)]
    weights = np.split(arrays[f"{prefix}weights"], boundaries)
    rule_of_market = arrays[f"{prefix}rule_of_market"]
    return {
        "nodes": [nodes[rule] for rule in rule_of_market],
        "weights": [weights[rule] for rule in rule_of_market],
    }


def _form(header: Header) -> Form:
    block_types = {block_type.kind: block_type for block_type in BLOCKS}
    blocks = tuple(
        block_types[kind](names=tuple(names), terms=tuple(terms))
        for kind, names, terms in header["blocks"]
    )
    return Form(blocks=blocks, **FORM_FIELDS.arguments(header["form"]))


def _ownership(arrays: Arrays) -> list[np.ndarray] | None:
    if "ownership" not in arrays:
        return None
    sizes = np.bincount(arrays["market"])
    flattened = np.split(arrays["ownership"], np.cumsum(sizes**2)[:-1])
    return [entries.reshape(size, size) for entries, size in zip(flattened, sizes, strict=True)]


def _survey(header: Header, arrays: Arrays) -> Survey | None:
    if header["survey"] is None:
        return None
    saved = {key: value for key, value in header["survey"].items() if key != "width"}
    numbers: dict[str, Any] = {
        name: arrays[key] for key, name in SURVEY_ARRAYS.items() if key in arrays
    }
    return Survey(**SURVEY_FIELDS.arguments(saved), **numbers)


def check(sample: Sample, rows: int, traits: int) -> None:
    """Refuse a sample whose arrays do not agree, with a `ValueError`.

    Args:
        sample: what `rebuild` returned.
        rows: the number of products in all markets.
        traits: the header's entry of that name.
    """
    if sample.survey is not None:
        _check_survey(sample.survey, sample)

    vectors = [getattr(sample, name) for name in VECTORS]
    vectors += sample.groups.values()
    vectors += [codes for effects in sample.effects for codes in effects.factors]
    vectors += [columns[:, 0] for columns in sample.data.values()]
    for vector in vectors:
        require_shape(vector, (rows,))

    tastes = len(sample.form.terms)
    require_shape(sample.characteristics, (rows, tastes))
    for nodes, weights in zip(sample.nodes, sample.weights, strict=True):
        require_shape(nodes, (tastes + traits, len(weights)))
    if not np.array_equal(np.unique(sample.market), np.arange(len(sample.nodes))):
        raise ValueError("its rows do not agree with its markets")


def _check_survey(survey: Survey, sample: Sample) -> None:
    """Evaluating the expressions for one choice shows that they are arithmetic in known columns."""
    moments = len(survey.labels)
    require_shape(survey.market_weights, (moments, len(sample.nodes)))
    require_shape(survey.sampled or None, (moments,))
    if not 0 <= survey.product_traits * sample.most_products <= len(sample.nodes[0]):
        raise ValueError("its survey reads more demographics than its consumers have")
    variables = survey.variables(sample, 0, np.flatnonzero(sample.market == 0))
    for_one_choice = {name: values[:1, :1, :1] for name, values in variables.items()}
    for text in [*survey.means, *survey.conditions, *survey.sampled]:
        evaluate(text, for_one_choice)
