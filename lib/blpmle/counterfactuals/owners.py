"""Who sets each price after a change: new firm ids, or new weights on one another's profits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blpmle.core.layout import Array, Codes, Sample, crossed, is_within
from blpmle.core.market.state import State
from blpmle.counterfactuals import values
from blpmle.counterfactuals.products import Products
from blpmle.errors import InputError, Notice, did_you_mean, listing, warn
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.ownership import read_ownership
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.specification import Specification
from blpmle.parameters.conduct import Conduct, partly_marked

SAME_WEIGHT = 1e-12  # weights on profits that differ by less are equal but for rounding


def with_firm_ids(
    products: Products, sample: Sample, given: Any, option: str
) -> tuple[Sample, np.ndarray]:
    """The changed sample under new firm ids, or under the old ones if none are given.

    The entries of any ownership matrix become one for products that join, and zero for those that
    part.

    Args:
        products: every row, entrants included.
        sample: those rows after any change in characteristics.
        given: new ids by row, or a mapping from sellers to buyers, or None.
        option: the argument that gave them, for messages.

    Returns:
        That sample, and a mask of the products whose firms now weigh other profits.
    """
    matrices = products.fitted.sample.ownership
    before = replace(sample, ownership=matrices and _with_entrants(products, matrices))
    firm = sample.firm if given is None else _new_firms(products, given, option)
    after = replace(before, firm=firm)
    _check_marks(products.stated, before, after)
    if given is None:
        return after, np.zeros(len(products), bool)
    if before.ownership is not None:
        matrices = []
        for rows, matrix in zip(sample.market_rows(), before.ownership, strict=True):
            was_joint = before.firm[rows, None] == before.firm[rows]
            is_joint = firm[rows, None] == firm[rows]
            matrices.append(np.where(was_joint == is_joint, matrix, is_joint))
        after = replace(after, ownership=matrices)
    return after, _differing_rows(sample, _owners(before), _owners(after))


def with_ownership(
    products: Products, sample: Sample, given: Any, theta: Array
) -> tuple[Sample, np.ndarray]:
    """The changed sample under given ownership matrices. No κ is added to their weights.

    Args:
        products: every row, entrants included.
        sample: those rows after any change in characteristics.
        given: the argument `ownership`.
        theta: the estimate, whose κ gives the weights before the change.

    Returns:
        That sample, and a mask of the products whose firms now weigh other profits.
    """
    spec = products.stated if _covers_entrants(products, given) else products.fitted
    markets = MarketIds(spec.sample.market, spec.market_ids)
    matrices = read_ownership(given, markets, spec.index, spec.product_ids)
    after = replace(sample, ownership=_with_entrants(products, matrices))
    fitted = products.fitted.sample
    before = _owners(fitted)
    if Conduct.kind in sample.form.places:
        nobody = np.zeros(len(products), np.int64)
        after = replace(after, groups={**after.groups, Conduct.kind: nobody})
        state = State(fitted, theta, 0 * fitted.prices, 0 * fitted.prices)
        before = [state.ownership(t) for t in range(len(before))]
    among_fitted = [x[: len(old), : len(old)] for x, old in zip(matrices, before, strict=True)]
    changed = _differing_rows(fitted, before, among_fitted)
    return after, np.pad(changed, (0, len(products) - len(changed)))


def with_old_owners_outside(before: Sample, after: Sample, is_chosen: np.ndarray) -> Sample:
    """Undo a change of owners, except in the whole markets whose rows are marked as chosen."""
    ownership = None
    if after.ownership is not None:
        ownership = [
            (after if is_chosen[rows[0]] else before).owners(market, rows)
            for market, rows in enumerate(before.market_rows())
        ]
    groups = dict(after.groups)
    if Conduct.kind in groups:
        old_marks = before.groups.get(Conduct.kind, 1)  # without marks, every firm coordinates
        groups[Conduct.kind] = np.where(is_chosen, groups[Conduct.kind], old_marks)
    firm = np.where(is_chosen, after.firm, before.firm)
    return replace(after, firm=firm, ownership=ownership, groups=groups)


def known_firms(spec: Specification, names: list[Any]) -> list[Label]:
    """The model's id for each firm, whether it is given as 15 or as "15"."""
    _, firms = ids.encode(spec.firm_ids)
    wanted = [ids.label(name) for name in names]
    found = ids.match(wanted, firms)
    if None in found:
        name = wanted[found.index(None)]
        raise InputError(
            f"There is no firm {name!r}.{did_you_mean(str(name), map(str, firms))} "
            f"The firms are {listing(map(repr, firms), limit=30)}."
        )
    return [firms[at] for at in found if at is not None]


def _new_firms(products: Products, given: Any, option: str) -> Codes:
    """Each row's firm after the change. A firm that was stated before keeps its code."""
    old, firms = ids.encode(products.stated.firm_ids)
    if isinstance(given, Mapping):
        buyers = _buyers(products.stated, given)
        return ids.encode([buyers.get(x, x) for x in products.stated.firm_ids], firms)[0]
    if np.isscalar(given):
        raise InputError(f"`{option}` needs one value for each row, or a mapping such as {{2: 1}}.")
    labels = products.read(given, option).labels(0)
    new = values.categories(labels, firms, "firm_ids", products.notes).codes.astype(np.int64)
    entrants = [_new_owner(products, old, new, row) for row in range(len(new), len(products))]
    new = np.array([*new, *entrants])
    products.refuse(
        new < 0,
        f"`{option}` leaves unclear who owns an entrant, since its firm is split or its id reused",
        f"Give `{option}` a value for each entrant too, after those of the products.",
    )
    return new


def _buyers(spec: Specification, given: Mapping[Any, Any]) -> dict[Label, Label]:
    # The buyer must exist too: a mistyped one would only rename the firm, and merge nothing.
    if spec.has_implied_firms:
        warn(
            Notice(
                "unnamed-firms",
                "The model has `ownership` and no firm_ids, so its firms are only numbered from "
                "zero, market after market. To be sure who merges, give new `ownership` matrices "
                "instead.",
            )
        )
    buyers: dict[Label, Label] = {}
    for pair in given.items():
        seller, buyer = (known_firms(spec, [name])[0] for name in pair)
        if buyers.setdefault(seller, buyer) != buyer:
            raise InputError(f"Firm {seller!r} is given two buyers. Map each firm to one owner.")
    chained = [firm for firm in buyers.values() if buyers.get(firm, firm) != firm]
    if chained:
        raise InputError(
            f"Firm {chained[0]!r} both buys and is bought. Map each firm to its final owner."
        )
    return buyers


def _new_owner(products: Products, old: Codes, new: Codes, row: int) -> int:
    """Where an entrant's firm goes, by new ids for the fitted rows alone; −1 if that is unclear.

    It follows the firm's products in its market or, if there are none, those in all the markets.
    """
    market = products.stated.sample.market
    firm = old[row]
    in_market = market[: len(new)] == market[row]
    of_firm = old[: len(new)] == firm
    considered = in_market if (of_firm & in_market).any() else np.ones(len(new), bool)
    owners = np.unique(new[of_firm & considered])
    if len(owners) == 0 or firm in owners:
        return int(firm)
    return int(owners[0]) if len(owners) == 1 and firm not in new[considered] else -1


def _covers_entrants(products: Products, given: Any) -> bool:
    """Whether `ownership` has rows for the entrants, as judged by the first of them."""
    if not products.is_entrant.any():
        return False
    if not isinstance(given, Mapping):
        return values.length(given) == len(products)
    market = products.stated.sample.market
    entered = market[products.fitted_rows]
    (place,) = ids.match([products.stated.market_ids[entered]], list(map(ids.label, given)))
    matrix = () if place is None else list(given.values())[place]
    return values.length(matrix) == int(np.sum(market == entered))


def _with_entrants(products: Products, matrices: Sequence[Array]) -> list[Array]:
    """Matrices with rows and columns for the entrants, if they have none.

    An entrant has the weights of its firm's other products in its market. If there are no such
    products, it has none on rivals.
    """
    sample = products.stated.sample
    extended = list(matrices)
    is_unclear = np.zeros(len(products), bool)
    unweighted = []
    for t, rows in enumerate(sample.market_rows()):
        matrix = matrices[t]
        size = len(matrix)
        if size == len(rows):
            continue
        same_firm = sample.firm[rows, None] == sample.firm[rows]
        like = np.concatenate([np.arange(size), same_firm[size:].argmax(1)])
        for k in range(size, len(rows)):
            siblings = np.flatnonzero(same_firm[k, :size])
            weights = np.hstack([matrix[siblings], matrix.T[siblings]])
            is_unclear[rows[k]] = (weights != weights[:1]).any()
        if (like >= size).any() and not np.isin(matrix, (0, 1)).all():
            unweighted.append(t)
        padded = np.eye(len(rows))
        padded[:size, :size] = matrix
        extended[t] = padded[np.ix_(like, like)]
    advice = "Give `ownership` with a row and a column for each entrant, after its market's own."
    problem = "an entrant's weights are unclear, since its firm's other products differ in theirs"
    products.refuse(is_unclear, problem, advice)
    if unweighted:
        products.notes.append(
            Notice(
                "entrant-without-weights",
                f"In market {products.stated.markets(unweighted)} firms weigh one another's "
                "profits, but an entrant whose firm is new there is given no such weights. "
                f"{advice}",
            )
        )
    return extended


def _check_marks(spec: Specification, before: Sample, after: Sample) -> None:
    """A firm coordinates as a whole: as it was or, after a merger, as it becomes."""
    marks = after.groups.get(Conduct.kind)
    if marks is None:
        return
    if not any(is_within(crossed([x.market, x.firm]), marks) for x in (before, after)):
        raise partly_marked(spec.groups[Conduct.kind])


def _owners(sample: Sample) -> list[Array]:
    return [sample.owners(t, rows) for t, rows in enumerate(sample.market_rows())]


def _differing_rows(sample: Sample, first: Sequence[Array], second: Sequence[Array]) -> np.ndarray:
    """The rows that differ between two ownership matrices of each market."""
    differs = np.zeros(len(sample.market), bool)
    for rows, one, other in zip(sample.market_rows(), first, second, strict=True):
        differs[rows] = (np.abs(one - other) > SAME_WEIGHT).any(1)
    return differs
