"""The result files of the robustness checks."""

from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class Robustness:
    """Each field is the file automobile_<field>.csv."""

    slips: pd.DataFrame
    optima: pd.DataFrame
    profiles: pd.DataFrame
    diagnostics: pd.DataFrame
    influence: pd.DataFrame

    @classmethod
    def read(cls, output: str | Path) -> "Robustness":
        """Read the result files in a run's folder."""
        paths = [Path(output, f"automobile_{field.name}.csv") for field in fields(cls)]
        return cls(*map(pd.read_csv, paths))

    def profile(self, estimator: str) -> pd.DataFrame:
        """The converged points of a profile, by α."""
        rows = self.profiles[self.profiles["estimator"] == estimator]
        return rows[rows["converged"]].set_index("alpha")
