"""`blpmle example`: data on which to try the other commands."""

import os
import shlex
import sys
from argparse import Namespace

from blpmle.cli.status import Exit
from blpmle.errors import InputError
from blpmle.reporting import files
from blpmle.synthetic import simulate


def example(given: Namespace) -> Exit:
    """Write simulated products, print the command that fits them, and return the exit status."""
    products = simulate()
    data = products.to_csv(index=False, lineterminator="\n").encode()
    path = files.as_path(given.directory) / "products.csv"
    with files.accessing(path, "written"):
        is_already_written = path.is_file() and path.read_bytes() == data
        if not is_already_written:
            if os.path.lexists(path):
                raise InputError(f"{path} exists, and is left as it is. Name another directory.")
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write(path, data)
    truth = products.attrs["parameters"]
    print(
        f"Wrote {len(products)} simulated products to {path}, with alpha = {truth['alpha']:g} and "
        f"sigma[x] = {truth['sigma[x]']:g}. Fit them with:\n",
        file=sys.stderr,
    )
    name = str(path)
    if name.startswith("-"):  # it would be read as a flag
        name = os.path.join(".", name)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    print(f'blpmle fit {quoted} --demand "1 + x + prices" --random "0 + x" --cost "1 + x + w"')
    return Exit.SUCCESS
