"""From tables, formulas and options to a checked model."""
