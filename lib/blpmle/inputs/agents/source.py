"""Where a model's consumers come from, and the demographics that they bring."""

from dataclasses import dataclass, field

import numpy as np

from blpmle import limits
from blpmle.core.layout import Array
from blpmle.core.layout.form import MATCHES
from blpmle.draws.population import FIRST_SIZE
from blpmle.errors import Notice
from blpmle.inputs import pyblp, tables
from blpmle.inputs.agents import consumers
from blpmle.inputs.agents.consumers import Agents, Nodes
from blpmle.inputs.agents.demographics import Interaction, read_interactions
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.micro.table import MicroMoments, read_micro
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.source import Products
from blpmle.integration import Importance
from blpmle.options.model import ModelOptions


@dataclass(frozen=True)
class ConsumerData:
    """A model's consumers, and what their demographics interact with.

    Attributes:
        nodes: each market's consumers and their weights.
        interactions: the characteristic of each π, with shape (N,), under the names of that
            characteristic and of the demographic. The π that differ by product are not among them.
        block_data: the names and data of the π that differ by product, under their block's kind.
        characteristic_formulas: the formula of each key of `demographics`, under its text.
        micro: the micro moments, if there are any.
    """

    nodes: Nodes
    interactions: dict[tuple[str, str], Array] = field(default_factory=dict)
    block_data: dict[str, tuple[tuple[str, ...], Array]] = field(default_factory=dict)
    characteristic_formulas: dict[str, Formula] = field(default_factory=dict)
    micro: MicroMoments | None = None


def read_consumers(
    options: ModelOptions, products: Products, random: Design, warnings: list[Notice]
) -> ConsumerData:
    """Make each market's consumers, from the agents if the model uses them and else from a rule.

    Args:
        options: the arguments of `Model`.
        products: the products and their markets.
        random: the characteristics that have normal random coefficients.
        warnings: a list to which any warnings are added.
    """
    markets = products.markets
    if isinstance(options.integration, Importance):
        draws = [_first_draws(options.integration)] * len(markets.labels)
        limits.check_nodes(markets.labels, markets.sizes, draws)

    if options.agents is not None and (random.names or _has_demographics(options)):
        found = _from_agents(options, products, random, warnings)
    else:
        if options.agents is not None:
            text = "The agents are not used: the model has no `random`, `income` or `demographics`."
            warnings.append(Notice("unused-agents", text))
        nodes = consumers.without_agents(options.integration, len(random.names), markets, warnings)
        found = ConsumerData(nodes, micro=_read_micro(options, products, None, warnings))
    consumers.check_weights(found.nodes, products.shares, markets, warnings)
    return found


def _has_demographics(options: ModelOptions) -> bool:
    return options.income is not None or bool(options.demographics)


def _first_draws(sampler: Importance) -> int:
    return sampler.size or FIRST_SIZE


def _from_agents(
    options: ModelOptions, products: Products, random: Design, warnings: list[Notice]
) -> ConsumerData:
    markets = products.markets
    integration = options.integration
    table = tables.open_agents(options, products.table)
    agents = consumers.select_agents(table, markets, warnings)
    price_factor = consumers.price_factor(agents.table, options.income)
    needs_nodes = not _has_demographics(options) and not isinstance(integration, Importance)
    if needs_nodes and not agents.table.numbered("nodes"):
        agents.table.unknown("nodes0", "the first term of `random` needs")

    # Under a lognormal coefficient, demographics shift its logarithm and not the price's factor.
    linear_factor = None if options.lognormal_price else price_factor
    interactions, formulas = read_interactions(
        options.demographics, products, agents, linear_factor, warnings
    )
    by_agent = {names: x for names, x in interactions.items() if not x.differs_by_product}
    by_product = {names: x for names, x in interactions.items() if x.differs_by_product}
    columns = [price_factor]
    columns += [x.demographic for x in (*by_agent.values(), *by_product.values())]
    micro = _read_micro(options, products, agents, warnings)
    if micro is not None:
        columns += micro.agent_columns
    observed = np.column_stack(columns)

    dimensions = len(random.names)
    if isinstance(integration, Importance):
        nodes = consumers.as_population(agents, observed, dimensions, integration, markets)
        if not _has_demographics(options):
            text = "The agents are not used: the model has no `income` or `demographics`."
            warnings.append(Notice("unused-agents", text))
    else:
        nodes = consumers.from_agents(agents, observed, dimensions, integration, markets, warnings)
    warnings += pyblp.unused_column_warnings(agents.table)
    warnings += agents.table.encoding_note()
    if nodes.source == "agents":
        warnings += pyblp.node_order_warnings(random)
    return ConsumerData(
        nodes=nodes,
        interactions={names: x.characteristic for names, x in by_agent.items()},
        block_data={MATCHES: _by_product_data(by_product, markets)} if by_product else {},
        characteristic_formulas=formulas,
        micro=micro,
    )


def _read_micro(
    options: ModelOptions, products: Products, agents: Agents | None, warnings: list[Notice]
) -> MicroMoments | None:
    if options.micro is None:
        return None
    markets = products.markets
    micro = read_micro(options, products, agents, warnings)
    if isinstance(options.integration, Importance):
        draws = _first_draws(options.integration)
        limits.check_micro(len(micro.survey.values), len(markets.labels), max(markets.sizes), draws)
    return micro


def _by_product_data(
    interactions: dict[tuple[str, str], Interaction], markets: MarketIds
) -> tuple[tuple[str, ...], Array]:
    """The names of the P demographics' π that differ by product, and their block's data.

    The data have shape (N, 2 P). The first P columns are the characteristics. The others say, for
    each product, which of the consumers' rows after the tastes holds its demographic. Each π has as
    many of those rows as the largest market has products.
    """
    place_in_market = np.zeros(len(markets.codes))
    for rows in markets.rows():
        place_in_market[rows] = np.arange(len(rows))
    first_rows = max(markets.sizes) * np.arange(len(interactions))
    characteristics = [interaction.characteristic for interaction in interactions.values()]
    data = np.column_stack([*characteristics, place_in_market[:, None] + first_rows])
    names = tuple(f"pi[{name}, {demographic}]" for name, demographic in interactions)
    return names, data
