"""What `Model.fit_all` returns, and `blpmle.table`, which takes that or any other fits."""

from collections.abc import Iterable, Mapping
from typing import Any

from blpmle.caller import entry
from blpmle.errors import InputError, Notice
from blpmle.fit import Fit
from blpmle.side_by_side.advice import DEMAND_GMM, Advice, advise
from blpmle.side_by_side.column import Column
from blpmle.side_by_side.table import Table


class Fits(dict[str, Fit]):
    """A dictionary of fits by name, from the fewest assumptions to the most. It prints as a table.

    Attributes:
        reasons: for each fit that is missing, why it failed or could not be stated.
    """

    def __init__(self, fits: Mapping[str, Fit], reasons: Mapping[str, Notice]) -> None:
        super().__init__(fits)
        self.reasons = dict(reasons)
        # The advice is about these fits, whatever the user then adds to the dictionary.
        self._as_fitted = dict(fits)

    @property
    @entry
    def advice(self) -> Advice:
        """What to report. It prints as text, and has the `interval` for α and `is_informative`."""
        return advise(_columns(self._as_fitted, always_robust=True))

    @entry
    def _table(self) -> Table:
        is_unchanged = self == self._as_fitted
        advice = self.advice if is_unchanged else None
        return Table(_columns(self, always_robust=True), advice, list(self.reasons.values()))

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def _columns(fits: Mapping[str, Fit], always_robust: bool) -> list[Column]:
    """Demand GMM keeps its robust interval in any table, such as one of fits that were saved."""
    return [Column(name, fit, always_robust or name == DEMAND_GMM) for name, fit in fits.items()]


@entry
def table(fits: Mapping[Any, Fit] | Iterable[Fit]) -> Table:
    """Set fits side by side.

    Under the estimates, the table shows what each fit assumes, its 95% interval for α, its mean
    own-price elasticity, its median markup, its share of negative costs, its effective F, Hansen's
    J and its warnings. A GMM fit with weak instruments gets its robust interval.

    Args:
        fits: A dictionary of fits by the heading of each column, or a list of fits, whose columns
            are numbered. The result of `Model.fit_all` also brings its advice, and robust
            intervals for both of its fits that instrument the price.

    Returns:
        A `Table`. It prints, shows in a notebook, and has `to_latex`, `to_frame` and `plot`.

    Raises:
        InputError: If there is no fit, if something is not a fit, or if two headings are the same.
    """
    if isinstance(fits, Fit):
        fits = [fits]
    if isinstance(fits, Mapping):
        named = [(str(name), fit) for name, fit in fits.items()]
    elif isinstance(fits, Iterable) and not isinstance(fits, str):
        named = [(f"({number})", fit) for number, fit in enumerate(fits, start=1)]
    else:
        raise InputError(f"`table` takes a dictionary or a list of fits, not {fits!r}.")

    for name, fit in named:
        if not isinstance(fit, Fit):
            raise InputError(f"`table` takes fits, but {name} is a {type(fit).__name__}.")
    if len(dict(named)) < len(named):
        raise InputError("Two of the fits have names that print alike. Give each its own.")
    if isinstance(fits, Fits):
        return fits._table()
    if not named:
        raise InputError("`table` needs at least one fit.")
    return Table(_columns(dict(named), always_robust=False))
