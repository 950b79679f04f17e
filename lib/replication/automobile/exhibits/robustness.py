"""The result files of the robustness checks."""

from dataclasses import dataclass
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
        return cls(*(pd.read_csv(Path(output, f"automobile_{n}.csv")) for n in cls.__annotations__))

    def profile(self, estimator: str) -> pd.DataFrame:
        """The converged points of a profile, by α."""
        rows = self.profiles[self.profiles["estimator"] == estimator]
        return rows[rows["converged"]].set_index("alpha")
