"""The result files of the main estimates, beside the printed table."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from replication.paths import PUBLISHED, RAW

KEYS = ["estimator", "parameter"]


def read_estimates(output: str | Path) -> pd.DataFrame:
    """Read our estimates. The CG column has its own file, which may be empty or absent."""
    main = pd.read_csv(Path(output, "automobile.csv"))
    optional = Path(output, "automobile_optimal.csv")
    if optional.exists():
        column = pd.read_csv(optional)
        if len(column):
            main = pd.concat([main, column])
    return main.set_index(KEYS)


@dataclass(frozen=True)
class Results:
    """The main automobile results of one run.

    Attributes:
        ours: our estimates, by estimator and parameter.
        printed: the paper's, by estimator and parameter.
        footnote: the published likelihood on the original draws, which the paper's footnote quotes.
        fits: facts about each fit, by estimator.
        elasticities: a row for each car and year, and a column for each estimator.
        markups: (p − c) / p, with the same rows and columns.
        air: whether each of those rows has air conditioning.
        checks: named numbers that describe the data, or check a computation.
    """

    ours: pd.DataFrame
    printed: pd.DataFrame
    footnote: pd.DataFrame
    fits: pd.DataFrame
    elasticities: pd.DataFrame
    markups: pd.DataFrame
    air: pd.Series
    checks: pd.Series

    @classmethod
    def read(cls, output: str | Path) -> "Results":
        """Read the result files in a run's folder."""
        products = pd.read_csv(Path(output, "automobile_products.csv"))
        wide = products.pivot(index="row", columns="estimator")
        return cls(
            ours=read_estimates(output),
            printed=pd.read_csv(PUBLISHED / "automobile.csv", index_col=KEYS),
            footnote=pd.read_csv(Path(output, "automobile_footnote.csv"), index_col="parameter"),
            fits=pd.read_csv(Path(output, "automobile_fits.csv"), index_col="estimator"),
            elasticities=wide["own_elasticity"],
            markups=wide["markup"],
            air=pd.read_csv(RAW / "blp_products.csv")["air"] == 1,
            checks=pd.read_csv(Path(output, "automobile_checks.csv"), index_col="check")["value"],
        )

    def gaps(self, estimator: str, column: str = "estimate") -> pd.Series:
        """Ours less the printed value, by parameter."""
        return self.ours.loc[estimator, column] - self.printed.loc[estimator, column]

    @property
    def ags_factor(self) -> float:
        """√(models / observations), the ratio of the printed AGS standard errors to ours."""
        return float((self.checks["models"] / self.checks["observations"]) ** 0.5)
