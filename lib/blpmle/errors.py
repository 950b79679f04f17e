"""The exceptions and the warning that the library raises."""


class InputError(ValueError):
    """The data, a formula or an option cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A computation on valid input has no trustworthy answer. The message names where."""


class BLPWarning(UserWarning):
    """Something about the data or the fit that the reader of the estimates should know."""
