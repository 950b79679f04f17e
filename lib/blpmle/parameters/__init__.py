"""The blocks of parameters that θ can have, in their order: α, the other tastes, and the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blpmle.core.layout import Array, Block, Form, Statement
from blpmle.errors import InputError
from blpmle.parameters import conduct, matches, nests, output, tastes

BLOCKS: list[type[Block]] = [
    tastes.Price,
    tastes.Sigmas,
    tastes.Correlations,
    tastes.Demographics,
    matches.Matches,
    nests.Nests,
    nests.Subnests,
    conduct.Conduct,
    output.Output,
]


def arrange(statement: Statement, nodes: Sequence[Array]) -> dict[str, Any]:
    """The fields of a `Sample` that its blocks decide. nodes: each market's consumers."""
    found = [declared for block in BLOCKS if (declared := block.read(statement))]
    options, rows = statement.options, [row for declared in found for row in declared.rows]
    switches = bool(options.get("lognormal_price")), bool(options.get("log_costs"))
    supply = options.get("cost") is not None, bool(options.get("log_output"))
    form = Form(tuple(x.block for x in found), *switches, *supply)
    if form.lognormal and form.on_price.sum() == 1:
        raise InputError(
            "`lognormal_price` needs a price coefficient that varies. Add prices to the `random` "
            "formula or to `demographics`."
        )
    rows += range(1 + len(statement.random) + len(statement.shifted), len(nodes[0]))  # the traits
    if rows != list(range(len(nodes[0]))):
        chosen = {key: each[rows] for key, each in {id(x): x for x in nodes}.items()}
        nodes = [chosen[id(each)] for each in nodes]
    return {
        "form": form,
        "characteristics": np.column_stack([x for each in found for x in each.characteristics]),
        "nodes": nodes,
        "groups": {x.block.kind: x.groups for x in found if x.groups is not None},
        "data": {x.block.kind: x.data for x in found if x.data is not None},
    }
