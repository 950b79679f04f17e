"""The saved form of a fit: a zip of `fit.json` and NumPy arrays. Nothing in it is ever run.

`archive` writes and reads the file. `specifications`, `samples` and `results` each turn one object
into entries of the JSON header and arrays, and back. `upgrades` brings older files up to date.
"""
