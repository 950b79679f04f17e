"""The result files of the main estimates, beside the printed table."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from replication.paths import PUBLISHED, RAW


@dataclass(frozen=True)
class Results:
    ours: pd.DataFrame  # by estimator and parameter
    printed: pd.DataFrame  # likewise
    footnote: pd.DataFrame  # `mle_published` on the original draws, by parameter
    fits: pd.DataFrame  # by estimator
    elasticities: pd.DataFrame  # a row for each car and year, a column for each estimator
    markups: pd.DataFrame  # likewise
    air: pd.Series  # whether each of those rows has air conditioning
    checks: pd.Series

    @classmethod
    def read(cls, output: str | Path) -> "Results":
        keys = ["estimator", "parameter"]
        products = pd.read_csv(Path(output, "automobile_products.csv"))
        wide = products.pivot(index="row", columns="estimator")
        return cls(
            ours=pd.read_csv(Path(output, "automobile.csv"), index_col=keys),
            printed=pd.read_csv(PUBLISHED / "automobile.csv", index_col=keys),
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
