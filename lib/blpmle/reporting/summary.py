from blpmle.reporting.optima import optima_table  # noqa: F401  # TRANSITION
