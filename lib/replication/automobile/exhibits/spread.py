"""The spread of the CG column over draws and first stages, beside its distance to print."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from replication.automobile.exhibits.labels import CG_DRAWS, STAGES, parameter_rows
from replication.publishing.formats import number
from replication.publishing.tables import Row, Section, Span, Table

OURS = "two_steps"  # the first stage of our column
ROUNDING = {"estimate": 0.0005, "std_error": 0.005}


def spread(
    rebuilds: pd.DataFrame, ours: pd.DataFrame, printed: pd.DataFrame, quantity: str
) -> pd.DataFrame:
    """By parameter, the range that the column could have taken, and whether print is `inside`.

    Each rebuild stands for our column plus two changes: its first stage's mean distance from ours,
    and its own distance from that mean. The second is scaled to the full number of draws by the
    square-root law. ours, printed: by parameter.
    """
    fits = rebuilds[rebuilds["converged"]]
    values = fits.pivot(index=["first_stage", "scramble"], columns="parameter", values=quantity)
    means = values.groupby("first_stage").mean()
    noise = (values - means) * np.sqrt(fits["draws"].iloc[0] / CG_DRAWS)
    possible = noise + (means - means.loc[OURS]) + ours[quantity]
    table = pd.DataFrame(
        {
            "printed": printed[quantity],
            "ours": ours[quantity],
            "by_draws": noise.groupby("first_stage").std().pow(2).mean().pow(0.5),
            "by_stage": means.std(),
            "low": possible.min()
            .clip(lower=0)
            .where(_is_positive(possible, quantity), possible.min()),
            "high": possible.max(),
        }
    )
    slack = ROUNDING[quantity]
    return table.assign(
        inside=table["printed"].between(table["low"] - slack, table["high"] + slack)
    )


def spread_table(found: pd.DataFrame, rebuilds: pd.DataFrame) -> Table:
    body: list[Row | Section] = []
    for entry in parameter_rows():
        if isinstance(entry, Section):
            body.append(entry)
            continue
        row = found.loc[entry[0]]
        values = row["printed"], row["ours"], *row[["by_draws", "by_stage", "low", "high"]]
        body.append([entry[1], *(number(x, 3) for x in values), "yes" if row["inside"] else "no"])
    header: list[Row] = [
        ["", "", "", Span("S.d. over", 2), Span("Range", 2), "Print"],
        ["", "Printed", "Ours", "draws", "stages", "Low", "High", "inside"],
    ]
    notes = (
        f"{rebuilds['scramble'].nunique()} scramblings of {rebuilds['draws'].iloc[0]:,} Halton "
        f"draws, each from these first stages: {'; '.join(STAGES.values())}. The spread over "
        f"draws is scaled to {CG_DRAWS:,} draws by the square-root law, and the range is centred "
        "on our column."
    )
    return Table(header, body, notes)


def spread_numbers(found: pd.DataFrame, rebuilds: pd.DataFrame) -> Iterator[tuple[str, str]]:
    fits = rebuilds[rebuilds["parameter"] == "alpha"]
    yield "fits", number(len(fits), 0)
    yield "failed", number((~fits["converged"]).sum(), 0)
    yield "scrambles", number(fits["scramble"].nunique(), 0)
    yield "stages", number(fits["first_stage"].nunique(), 0)
    yield "inside", number(found["inside"].sum(), 0)
    alpha = found.loc["alpha"]
    yield "alpha.gap", number(abs(alpha["printed"] - alpha["ours"]))
    for name in ("by_draws", "by_stage", "low", "high"):
        yield f"alpha.{name}", number(alpha[name])


def _is_positive(values: pd.DataFrame, quantity: str) -> np.ndarray:
    return values.columns.str.startswith("sigma") | (quantity == "std_error")
