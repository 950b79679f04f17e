"""Verify the files listed in a SHA256SUMS file, since macOS has no sha256sum command."""

import hashlib
import sys
from pathlib import Path

from replication.publishing.errors import BuildError, run_command


def verify(listing: Path) -> None:
    """Check each listed file against its hash.

    Args:
        listing: A file whose lines each hold a SHA-256 hash and the name of a file beside it.

    Raises:
        BuildError: For the first file that is missing or has changed.
    """
    for line in listing.read_text().splitlines():
        expected, name = line.split(maxsplit=1)
        path = listing.parent / name
        if not path.exists() or hashlib.sha256(path.read_bytes()).hexdigest() != expected:
            raise BuildError(f"{path} does not match {listing}. Restore it: git restore {path}")


if __name__ == "__main__":
    run_command(lambda: verify(Path(sys.argv[1])))
