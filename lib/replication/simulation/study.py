"""The whole study: what is left to do, saving it as it finishes, and the result tables."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from replication.seeds import SEEDS
from replication.simulation.checkpoints import Checkpoints, code_fingerprint
from replication.simulation.design import SCENARIOS, TRUTH
from replication.simulation.estimate import ESTIMATORS, Record
from replication.simulation.workers import Block, local_cores, run_locally, run_on_dask

# The columns that identify a fit.
KEYS = ["scenario", "replication", "estimator"]
# The fields of a fit's record that hold a value for each parameter.
BY_PARAMETER = ["estimate", "std_error", "boundary"]


@dataclass(frozen=True)
class Results:
    """The tables of a finished study."""

    estimates: pd.DataFrame  # a row for each parameter of each fit: simulation.csv
    fits: pd.DataFrame  # a row for each fit: simulation_fits.csv
    resumed: int  # the number of replications that were already on disk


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
    """Run the replications that are not yet saved, and gather all of them into tables.

    Args:
        directory: Where finished blocks are saved, and are found by a later run.
        replications: The number of replications of each scenario.
        scenarios: Keys of `design.SCENARIOS`.
        seed: The master seed.
        scheduler: The address of a Dask scheduler. If it is empty, the work is done locally.
        workers: The number of local processes. By default there is one for each core.
        block_size: The number of replications that are fitted and saved together.

    Returns:
        The estimates, the fits, and the number of replications that were already saved.
    """
    scenarios = list(scenarios)
    code = code_fingerprint()
    checkpoints = Checkpoints(directory, seed, code)
    done = checkpoints.load()
    blocks = []
    for scenario in scenarios:
        left = [index for index in range(replications) if (scenario, index) not in done]
        for first in range(0, len(left), block_size):
            blocks.append(Block(seed, code, scenario, tuple(left[first : first + block_size])))
    # Scenarios differ in cost. Taking them in turn keeps the estimate of the time left accurate.
    blocks.sort(key=lambda block: block.indices[0])

    total = replications * len(scenarios)
    resumed = total - sum(len(block.indices) for block in blocks)
    if blocks:
        if scheduler:
            finished = run_on_dask(blocks, scheduler)
        else:
            finished = run_locally(blocks, workers or local_cores())
        bar = tqdm(desc="simulation", total=total, initial=resumed, unit="rep", smoothing=0)
        with closing(finished), bar:
            for fits in finished:
                checkpoints.save(fits)
                bar.update(len(fits) // len(ESTIMATORS))
        done = checkpoints.load()

    records = [
        done[scenario, index][estimator]
        for scenario in scenarios
        for index in range(replications)
        for estimator in ESTIMATORS
    ]
    return _tabulate(records, resumed)


def _tabulate(records: Sequence[Record], resumed: int) -> Results:
    fits = pd.DataFrame(records)
    with_names = fits.assign(parameter=[list(TRUTH)] * len(fits))
    estimates = with_names.explode(["parameter", *BY_PARAMETER], ignore_index=True)
    columns = [*KEYS, "parameter", "estimate", "std_error", "converged", "boundary"]
    return Results(estimates[columns].infer_objects(), fits.drop(columns=BY_PARAMETER), resumed)
