"""A checked model and its data, with the names and ids that results are reported under."""

from dataclasses import dataclass

import pandas as pd

from blpmle.core.sample import Codes, Sample
from blpmle.errors import InputError
from blpmle.inputs import ids
from blpmle.inputs.consumers import NodeSource
from blpmle.inputs.ids import Label
from blpmle.inputs.messages import listing


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """What `specify` returns. Ids are plain ints, floats or strings."""

    sample: Sample
    nonlinear_names: list[str]  # alpha, sigma[…], pi[…, …]
    demand_names: list[str]  # beta[…]
    cost_names: list[str]  # gamma[…]

    index: pd.Index  # of the input rows; 0 … N−1 for a file
    market_ids: list[Label]  # (T,) the label of each market code
    firm_ids: list[Label]  # (N,) numbered from the ownership matrices if the data have none
    product_ids: list[Label] | None  # (N,)
    clusters: Codes | None  # (N,)
    demand_instruments: pd.DataFrame  # (N, ·) the data's excluded instruments, perhaps none
    supply_instruments: pd.DataFrame
    warnings: list[str]  # for the caller to emit

    demand: str
    cost: str
    random: str | None
    demographics: dict[str, str]
    income: str | None
    log_costs: bool
    lognormal_price: bool
    market_size: str | float | None
    columns: dict[str, str]
    node_source: NodeSource

    @property
    def names(self) -> list[str]:
        """Every parameter's name, in the order θ, β, γ."""
        return [*self.nonlinear_names, *self.demand_names, *self.cost_names]

    def market_code(self, market: object) -> int:
        """The code of a market, whether its id is given as 1971 or as "1971"."""
        wanted = ids.label(market)
        (code,) = ids.match([wanted], self.market_ids)
        if code is None:
            raise InputError(
                f"There is no market {wanted!r}. "
                f"The markets are {listing(map(repr, self.market_ids), limit=10)}."
            )
        return code

    def __repr__(self) -> str:
        return (
            f"<Specification of {len(self.index):,} products in {len(self.market_ids):,} markets: "
            f"{listing(self.names, limit=12)}>"
        )
