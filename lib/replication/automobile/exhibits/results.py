"""The result files of the main estimates, beside the printed table."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from replication.paths import PUBLISHED, RAW

KEYS = ["estimator", "parameter"]


def read_estimates(output: str | Path) -> pd.DataFrame:
    """By estimator and parameter. The CG column has its own file, which may be empty or absent."""
    main = pd.read_csv(Path(output, "automobile.csv"))
    optional = Path(output, "automobile_optimal.csv")
    if optional.exists() and len(column := pd.read_csv(optional)):
        main = pd.concat([main, column])
    return main.set_index(KEYS)


@dataclass(frozen=True)
class Results:
    ours: pd.DataFrame  # by estimator and parameter
    printed: pd.DataFrame  # likewise
    footnote: pd.DataFrame  # `mle_published` on the original draws: its σ for air conditioning
    fits: pd.DataFrame  # by estimator
    elasticities: pd.DataFrame  # a row for each car and year, a column for each estimator
    markups: pd.DataFrame  # likewise
    air: pd.Series  # whether each of those rows has air conditioning
    checks: pd.Series

    @classmethod
    def read(cls, output: str | Path) -> "Results":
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
