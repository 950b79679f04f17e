"""From a user's tables and formulas to a checked `Specification`."""
