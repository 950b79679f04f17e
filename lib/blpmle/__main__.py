"""`python -m blpmle`, for when the `blpmle` command is not on the path."""

import sys

from blpmle.cli import main

if __name__ == "__main__":
    sys.exit(main())
