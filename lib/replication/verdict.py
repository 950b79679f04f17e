"""The last word of a run: the ledger's totals, agreement with the record, and the exit status."""

import sys
from pathlib import Path

import pandas as pd

from replication.ledger.entries import cg_verdicts, counted
from replication.paths import RECORD
from replication.record.files import check


def report(output: Path, record: Path = RECORD) -> int:
    """Print the verdict on the run in `output`. Return 1 if it disagrees with the record, or 0."""
    entries = pd.read_csv(output / "ledger.csv")
    totals = ", ".join(f"{n} {verdict}" for verdict, n in counted(entries).items())
    print(f"\nLedger: {totals}.\n{cg_verdicts(entries)}")
    if output.resolve().name == "record":
        print(f"These are the recorded results. Open {output / 'index.html'}")
        return 0
    checks = check(output, record)
    agrees = all(result.agrees for result in checks)
    if not checks:
        print("Record: there is none to compare with. `make record` saves this run as the record.")
    else:
        print(f"Record: this run {'agrees' if agrees else 'DISAGREES'} with data/results/.")
    for result in checks:
        if result.differing or not result.agrees:
            print(f"  {result.name}: {result.message}")
    print(f"Open {output / 'index.html'}")
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(report(Path(sys.argv[1])))
