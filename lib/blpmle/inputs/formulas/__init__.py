"""Formulas: their text, their columns, and whether those can identify a model."""
