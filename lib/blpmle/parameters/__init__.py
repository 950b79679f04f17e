"""The blocks of parameters that θ can have, and how each is read from a user's model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blpmle.core.layout import Array, Block, Form, Statement
from blpmle.parameters import conduct, markup_scale, matches, nests, output, tastes

# In their order in θ: α, the other tastes, the rest of demand, and then supply.
BLOCKS: list[type[Block]] = [
    tastes.Price,
    tastes.Sigmas,
    tastes.Correlations,
    tastes.Demographics,
    matches.Matches,
    nests.Nests,
    nests.Subnests,
    conduct.Conduct,
    markup_scale.MarkupScale,
    output.Output,
]


def arrange(statement: Statement, nodes: Sequence[Array]) -> dict[str, Any]:
    """Find a model's blocks, and lay out the data that they need.

    Args:
        statement: the model as its user stated it.
        nodes: each market's consumers, in the rows that `Statement` describes.

    Returns:
        The fields of a `Sample` that depend on the blocks, by name.
    """
    candidates = (block.read(statement) for block in BLOCKS)
    found = [declared for declared in candidates if declared is not None]
    options = statement.options
    form = Form(
        blocks=tuple(declared.block for declared in found),
        lognormal=bool(options.get("lognormal_price")),
        log_costs=bool(options.get("log_costs")),
        supply=options.get("cost") is not None,
        log_output=bool(options.get("log_output")),
        markup_scale=markup_scale.given_scale(options.get("markup_scale", 1)),
        log_price=bool(options.get("log_price")),
        expenditure=bool(options.get("expenditure")),
    )

    taste_rows = [row for declared in found for row in declared.rows]
    first_other_row = 1 + len(statement.random) + len(statement.shifted)
    rows = [*taste_rows, *range(first_other_row, len(nodes[0]))]
    columns = [column for declared in found for column in declared.characteristics]
    characteristics = np.column_stack(columns)
    price_column = form.price_function.column(statement.prices)
    characteristics[:, form.on_price[form.tastes]] = price_column[:, None]
    return {
        "form": form,
        "characteristics": characteristics,
        "nodes": _with_rows(nodes, rows),
        "groups": {each.block.kind: each.groups for each in found if each.groups is not None},
        "data": {each.block.kind: each.data for each in found if each.data is not None},
    }


def _with_rows(nodes: Sequence[Array], rows: list[int]) -> Sequence[Array]:
    """Take some rows of each market's consumers. Markets that shared one array still do."""
    if rows == list(range(len(nodes[0]))):
        return nodes
    distinct = {id(consumers): consumers for consumers in nodes}
    taken = {identity: consumers[rows] for identity, consumers in distinct.items()}
    return [taken[id(consumers)] for consumers in nodes]
