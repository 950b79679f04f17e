"""The nonlinear parameters: their names, their characteristics and their nodes."""

from typing import NamedTuple

import numpy as np

from blpmle.core.layout.sample import Array, Form
from blpmle.errors import InputError
from blpmle.inputs.building.formulas import PRICES, Design
from blpmle.inputs.building.options import Options


class Nonlinear(NamedTuple):
    form: Form
    names: list[str]
    characteristics: Array
    nodes: list[Array]


def arrange(
    options: Options,
    prices: Array,
    tastes: Design,
    shifted: Design,
    pi_names: list[str],
    nodes: list[Array],
) -> Nonlinear:
    """nodes: each market's factor of the price, normal tastes and demographics."""
    sigmas, nested = len(tastes.names), options.nests is not None
    if options.correlated and sigmas < 2:
        raise InputError("`correlated` needs at least two terms in the `random` formula.")
    pairs = [(a, b) for a in range(sigmas) for b in range(a)] if options.correlated else []
    loaded = [*range(sigmas), *(a for a, _ in pairs)]
    terms = [PRICES, *(tastes.names[a] for a in loaded), *shifted.names, *[""] * nested]
    on_price = tuple(term == PRICES for term in terms)
    if options.lognormal_price and not any(on_price[1:]):
        raise InputError(
            "`lognormal_price` needs a price coefficient that varies. Add prices to the `random` "
            "formula or to `demographics`."
        )
    form = Form(
        on_price,
        sigmas,
        bool(options.lognormal_price),
        bool(options.log_costs),
        "nested" if nested else "logit",
        options.cost is not None,
        tuple((1 + a, 1 + b) for a, b in pairs),
    )
    labels = tastes.names
    if pairs:
        labels = [
            f"{labels[a]}, {labels[b]}" for a, b in [*((a, a) for a in range(sigmas)), *pairs]
        ]
    names = ["alpha", *(f"sigma[{label}]" for label in labels), *pi_names, *["rho"] * nested]
    columns = [
        prices,
        tastes.values[:, loaded],
        shifted.values,
        np.zeros((len(prices), int(nested))),
    ]
    if pairs or nested:
        rows = [*range(1 + sigmas), *(b for _, b in form.pairs), *range(1 + sigmas, len(nodes[0]))]
        blocks = {id(block): block for block in nodes}
        wider = {key: np.pad(x[rows], ((0, int(nested)), (0, 0))) for key, x in blocks.items()}
        nodes = [wider[id(block)] for block in nodes]
    return Nonlinear(form, names, np.ascontiguousarray(np.column_stack(columns)), nodes)
