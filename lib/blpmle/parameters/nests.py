"""The ρ of nested logit: one, or one for each nest; and that of any subnests."""

import numpy as np

from blpmle.core.layout import STORED, Array, Block, Codes, Declared, Sample, Statement, crossed
from blpmle.core.market.demand import Demand
from blpmle.core.market.nested import Nested
from blpmle.core.market.tree import Tree
from blpmle.errors import InputError


class Nests(Block):
    kind = "nests"
    bounds = 0.0, 0.99  # at one, the products of a nest are perfect substitutes
    advice = "Products of one nest seem to be perfect substitutes: check the nests."

    @property
    def system(self) -> type[Demand]:
        return Nested if self.names == ("rho",) else Tree

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if (name := statement.options.get("nests")) is None:
            return None
        nests = statement.groups("nests")
        if not (shared := _shared(statement.market, nests)).any():
            raise InputError(
                f"No two products of a market share a value of {name!r}, so `nests` has no effect "
                "and rho cannot be estimated. Use wider nests."
            )
        if not statement.options.get("rho_by_nest"):
            return Declared(cls(("rho",)), groups=nests)
        # A nest whose products never meet has no ρ, and comes last.
        kept = np.bincount(nests, shared) > 0
        labels = dict(zip(nests.tolist(), statement.labels("nests"), strict=True))
        names = tuple(f"rho[{labels[code]}]" for code in np.flatnonzero(kept).tolist())
        if "rho[subnests]" in names:
            raise InputError("With `rho_by_nest`, no nest can be called subnests. Rename it.")
        return Declared(cls(names), groups=np.argsort(np.argsort(~kept, kind="stable"))[nests])

    def units(self, sample: Sample) -> float:
        return 0.4

    def starts(self, draws: Array) -> Array:
        return 1 + 0.75 * draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        within = np.log(_totals(sample, "subnests") / _totals(sample, "nests"))
        return self._by_nest(sample, "within_nest_shares", within)

    def instruments(self, sample: Sample) -> dict[str, Array]:
        if len(self.names) == 1:
            return {}
        cells = crossed([sample.market, sample.groups["nests"]])
        return self._by_nest(sample, "nest_size", np.bincount(cells)[cells] - 1.0)

    def _by_nest(self, sample: Sample, stem: str, column: np.ndarray) -> dict[str, Array]:
        if self.names == ("rho",):
            return {stem: column}
        codes = sample.groups["nests"]
        return {x.replace("rho", stem, 1): column * (codes == k) for k, x in enumerate(self.names)}

    def unidentified(self, sample: Sample) -> str | None:
        """At ρ = 1, δ is the log odds of the nest against the outside good."""
        outside = 1 - np.bincount(sample.market, sample.shares)[sample.market]
        odds = np.log(_totals(sample, self.kind) / outside)
        if np.abs(sample.unexplained(0, odds[:, None])).max() > STORED * np.abs(odds).max():
            return None
        return (
            "Demand has an effect or a dummy for each nest in each market, which leaves rho "
            "unidentified there: shares within nests then fit perfectly at rho = 1. Absorb the "
            "markets and the nests separately, with +, or hold rho with `fixed`."
        )


class Subnests(Nests):
    """As in Verboven (1996), its ρ multiplies the log of the share within the subnest, and the
    nest's that of the subnest's share within the nest."""

    kind = "subnests"

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        if (name := statement.options.get("subnests")) is None:
            return None
        nests, own = statement.groups("nests"), statement.groups("subnests")
        count = crossed([statement.market, nests, own]).max() + 1
        if count in (len(own), crossed([statement.market, nests]).max() + 1):
            raise InputError(
                f"`subnests` must split some nest, and leave some two products together, but "
                f"{name!r} does not. Use other groups, or `nests` alone."
            )
        return Declared(cls(("rho[subnests]",)), groups=own)

    def starts(self, draws: Array) -> Array:
        return 1.5 + 0.5 * draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {"within_subnest_shares": np.log(sample.shares / _totals(sample, self.kind))}


def without_rho(sample: Sample) -> bool:
    """Whether two products meet in a nest that has no ρ, as after a change they may."""
    if "nests" not in sample.groups or "rho" in sample.form.names:
        return False
    codes, count = sample.groups["nests"], sample.form.mask("nests").sum()
    return bool((_shared(sample.market, codes) & (codes >= count)).any())


def _shared(market: Codes, groups: Codes) -> np.ndarray:
    cells = crossed([market, groups])
    return np.bincount(cells)[cells] > 1


def _totals(sample: Sample, kind: str) -> np.ndarray:
    """The share of each row's group. Without subnests, each product is its own."""
    if kind not in sample.groups:
        return sample.shares
    cells = crossed([sample.market, sample.groups["nests"], sample.groups[kind]])
    return np.bincount(cells, sample.shares)[cells]
