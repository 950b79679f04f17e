"""The whole study: what is left to do, saving it as it finishes, and the result tables."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from replication.seeds import SEEDS
from replication.simulation.checkpoints import Checkpoints, code_fingerprint
from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.estimate import ESTIMATORS
from replication.simulation.workers import Block, local_cores, run_locally, run_on_dask

KEYS = ["scenario", "replication", "estimator"]


@dataclass(frozen=True)
class Results:
    estimates: pd.DataFrame  # a row for each parameter of each fit: simulation.csv
    fits: pd.DataFrame  # a row for each fit: simulation_fits.csv
    resumed: int  # replications that were already on disk


def run_study(
    directory: Path,
    replications: int,
    scenarios: Iterable[str] = SCENARIOS,
    *,
    seed: int = SEEDS["simulation"],
    scheduler: str = "",
    workers: int | None = None,
    block_size: int = 200,
) -> Results:
    """Replications 0 … `replications` − 1 of each scenario, resuming from `directory`."""
    scenarios, code = list(scenarios), code_fingerprint()
    checkpoints = Checkpoints(directory, seed, code)
    done = checkpoints.load()
    blocks = []
    for scenario in scenarios:
        left = [index for index in range(replications) if (scenario, index) not in done]
        for first in range(0, len(left), block_size):
            blocks.append(Block(seed, code, scenario, tuple(left[first : first + block_size])))
    # Scenarios differ in cost, so taking them in turn keeps the estimate of time left honest.
    blocks.sort(key=lambda block: block.indices[0])

    total = replications * len(scenarios)
    resumed = total - sum(len(block.indices) for block in blocks)
    if blocks:
        finished = (
            run_on_dask(blocks, scheduler)
            if scheduler
            else run_locally(blocks, workers or local_cores())
        )
        bar = tqdm(desc="simulation", total=total, initial=resumed, unit="rep", smoothing=0)
        with closing(finished), bar:
            for fits in finished:
                checkpoints.save(fits)
                bar.update(len(fits) // len(ESTIMATORS))
        done = checkpoints.load()

    table = pd.DataFrame(
        done[scenario, index][estimator]
        for scenario in scenarios
        for index in range(replications)
        for estimator in ESTIMATORS
    )
    by_parameter = ["estimate", "std_error", "boundary"]
    estimates = table.assign(parameter=[list(TRUTH)] * len(table)).explode(
        ["parameter", *by_parameter], ignore_index=True
    )
    columns = [*KEYS, "parameter", "estimate", "std_error", "converged", "boundary"]
    return Results(estimates[columns].infer_objects(), table.drop(columns=by_parameter), resumed)
