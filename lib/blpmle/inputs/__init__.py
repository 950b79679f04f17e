"""From the user's tables and formulas to a checked `Specification`. Start at `assemble.specify`."""
