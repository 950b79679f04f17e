"""Micro moments: `table` reads them, `translation` reads their expressions, and `checks` tries
them on the model's consumers."""
