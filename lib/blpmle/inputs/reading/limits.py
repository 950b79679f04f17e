"""TRANSITION: this module is `blpmle.limits`."""

import sys

from blpmle import limits

sys.modules[__name__] = limits
