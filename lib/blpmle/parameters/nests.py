"""The ρ of the nested logit. `core.market.nests` has the choice probabilities."""

import numpy as np

from blpmle.core.layout import (
    STORAGE_ERROR,
    Array,
    Block,
    Codes,
    Declared,
    Sample,
    Statement,
    crossed,
)
from blpmle.core.layout.form import NESTS, SUBNESTS
from blpmle.errors import InputError

# At ρ = 1, the products of a nest would be perfect substitutes.
MAX_RHO = 0.99

# The natural unit of ρ, which is also a nest's central starting value.
RHO_UNIT = 0.4


class Nests(Block):
    """One ρ for all nests, or one for each. The block's groups are the nests."""

    kind = NESTS
    bounds = (0.0, MAX_RHO)
    advice = "Products of one nest seem to be perfect substitutes: check the nests."

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        column = statement.options.get("nests")
        if column is None:
            return None
        nests = statement.groups("nests")
        has_company = _has_company(statement.market, nests)
        if not has_company.any():
            raise InputError(
                f"No two products of a market share a value of {column!r}, so `nests` has no "
                "effect and rho cannot be estimated. Use wider nests."
            )
        if not statement.options.get("rho_by_nest"):
            return Declared(cls(("rho",)), groups=nests)

        # A nest that never holds two products has no ρ. Such nests are renumbered to come last.
        has_rho = np.bincount(nests, has_company) > 0
        labels = dict(zip(nests.tolist(), statement.labels("nests"), strict=True))
        names = tuple(f"rho[{labels[code]}]" for code in np.flatnonzero(has_rho).tolist())
        if "rho[subnests]" in names:
            raise InputError("With `rho_by_nest`, no nest can be called subnests. Rename it.")
        new_codes = np.argsort(np.argsort(~has_rho, kind="stable"))
        return Declared(cls(names), groups=new_codes[nests])

    def units(self, sample: Sample) -> float:
        return RHO_UNIT

    def starts(self, draws: Array) -> Array:
        """Start ρ between 0.1 and 0.7."""
        return 1 + 0.75 * draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        within = np.log(_group_shares(sample, SUBNESTS) / _group_shares(sample, NESTS))
        return self._for_each_rho(sample, "within_nest_shares", within)

    def instruments(self, sample: Sample) -> dict[str, Array]:
        """With a ρ for each nest, add the number of other products in that nest."""
        if len(self.names) == 1:
            return {}
        nest_in_market = crossed([sample.market, sample.groups[NESTS]])
        others = np.bincount(nest_in_market)[nest_in_market] - 1.0
        return self._for_each_rho(sample, "nest_size", others)

    def unidentified(self, sample: Sample) -> str | None:
        """Check whether demand fits δ at ρ = 1, the log odds of a nest against the outside good."""
        outside_shares = 1 - np.bincount(sample.market, sample.shares)[sample.market]
        log_odds = np.log(_group_shares(sample, self.kind) / outside_shares)
        residuals = sample.unexplained(0, log_odds[:, None])
        if np.abs(residuals).max() > STORAGE_ERROR * np.abs(log_odds).max():
            return None
        return (
            "Demand has an effect or a dummy for each nest in each market, which leaves rho "
            "unidentified there: shares within nests then fit perfectly at rho = 1. Absorb the "
            "markets and the nests separately, with +, or hold rho with `fixed`."
        )

    def _for_each_rho(self, sample: Sample, stem: str, column: np.ndarray) -> dict[str, Array]:
        """Split a column into one for each ρ, which is zero outside that ρ's nest."""
        if self.names == ("rho",):
            return {stem: column}
        nests = sample.groups[NESTS]
        return {
            name.replace("rho", stem, 1): column * (nests == code)
            for code, name in enumerate(self.names)
        }


class Subnests(Nests):
    """The ρ of groups within the nests.

    As in Verboven (1996), it multiplies the log of a product's share within its subnest. The nest's
    ρ then multiplies the log of the subnest's share within the nest.
    """

    kind = SUBNESTS

    @classmethod
    def read(cls, statement: Statement) -> Declared | None:
        column = statement.options.get("subnests")
        if column is None:
            return None
        nests = statement.groups("nests")
        subnests = statement.groups("subnests")
        nest_count = crossed([statement.market, nests]).max() + 1
        subnest_count = crossed([statement.market, nests, subnests]).max() + 1
        if subnest_count in (nest_count, len(subnests)):
            raise InputError(
                f"`subnests` must split some nest, and leave some two products together, but "
                f"{column!r} does not. Use other groups, or `nests` alone."
            )
        return Declared(cls(("rho[subnests]",)), groups=subnests)

    def starts(self, draws: Array) -> Array:
        """Start ρ between 0.4 and 0.8, which is usually above the nests' ρ."""
        return 1.5 + 0.5 * draws

    def endogenous(self, sample: Sample) -> dict[str, Array]:
        return {"within_subnest_shares": np.log(sample.shares / _group_shares(sample, self.kind))}


def without_rho(sample: Sample) -> bool:
    """Say whether two products are in a nest that has no ρ, as they may be in a counterfactual."""
    if not sample.form.has_rho_by_nest:
        return False
    nests = sample.groups[NESTS]
    lacks_rho = nests >= sample.form.mask(NESTS).sum()
    return bool((_has_company(sample.market, nests) & lacks_rho).any())


def _has_company(market: Codes, groups: Codes) -> np.ndarray:
    """Mark the rows whose group holds another product in their market."""
    group_in_market = crossed([market, groups])
    return np.bincount(group_in_market)[group_in_market] > 1


def _group_shares(sample: Sample, kind: str) -> np.ndarray:
    """Sum the shares in each row's nest or subnest. Without subnests, each product is its own."""
    if kind not in sample.groups:
        return sample.shares
    group_in_market = crossed([sample.market, sample.groups[NESTS], sample.groups[kind]])
    return np.bincount(group_in_market, sample.shares)[group_in_market]
