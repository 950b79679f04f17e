"""The options of a model and of its fits, as classes that validate and serialise themselves.

Each option is one field, which gives its default, help, check and flags (`declaration`). The fields
are in `model` for `Model`, and in `fits` for `fit_mle` and `fit_gmm`. `settings` holds what the
options of a fit come to, once they have been matched with the data.

Importing this package loads neither NumPy, pandas nor torch, so that `blpmle --help` is quick.
"""
