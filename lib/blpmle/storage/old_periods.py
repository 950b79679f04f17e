"""The order of time in a fit that was saved before version 4.

Those versions kept no column of periods unless the user named one. They ordered the markets by a
guess from the spelling of their ids, which this module repeats, so that a fit with persistent
shocks keeps the order that it used.
"""

import re
from contextlib import suppress

import numpy as np

from blpmle.errors import InputError, Notice, listing
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column, read_timeline
from blpmle.storage.fields import Header
from blpmle.storage.members import Arrays

# The numbers in an id that the guess took for years.
YEARS = range(1800, 2201)

# The names of the months that it knew, which do not depend on the locale.
MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)


def periods_before_version_4(header: Header, arrays: Arrays) -> tuple[Column, list[Notice]]:
    """Recover the column of periods.

    Args:
        header: the file's upgraded header.
        arrays: the file's arrays.

    Returns:
        The column, and a warning if the fit relied on an order that may not be that of time.
    """
    if "periods" in arrays:
        codes = arrays["periods"]
        return Column("periods", codes, list(range(codes.max() + 1)), ordered=True), []

    labels = header["model"]["market_ids"]
    _, sorted_labels = ids.encode(labels)
    has_stated_order = labels != sorted_labels
    is_made_of_several = all(", " in str(label) for label in labels)
    is_ordered = has_stated_order and not is_made_of_several
    markets = Column("market_ids", arrays["market"], labels, ordered=is_ordered)
    if not header["settings"]["persistence"]:
        return markets, []

    order = list(range(len(labels)))
    if not has_stated_order and not all(map(ids.is_numeral, labels)):
        order.sort(key=lambda market: _guessed_order(labels[market]))
    used_periods = np.argsort(order)[markets.codes]
    with suppress(InputError):  # the ids may give no order at all
        if np.array_equal(read_timeline([markets]).periods, used_periods):
            return markets, []
    used_labels = [labels[market] for market in order]
    warning = Notice(
        "saved-order-of-periods",
        f"This fit's persistence follows the markets in the order {listing(used_labels)}, which "
        "may not be that of time. Build the Model again, and refit it.",
    )
    return Column("market_ids", used_periods, used_labels, ordered=True), [warning]


def _guessed_order(label: str) -> tuple[list[int], list[str], list[int]]:
    """The key that sorted a market id: by year and month, then by other words, then by numbers."""
    month_numbers = {word: k for k, name in enumerate(MONTHS) for word in (name, name[:3])}
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", label)]
    words = re.findall(r"[^\W\d_]+", label.casefold())
    months = [month_numbers[word] for word in words if word in month_numbers]
    years = [number for number in numbers if number in YEARS]
    if months and not years:
        years = numbers[-1:]  # a year of two digits, as in "Jan 99"
    other_words = [word for word in words if word not in month_numbers]
    return years + months, other_words, numbers
