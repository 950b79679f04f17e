"""Compares a run with the record. Nothing is computed from the record.

files     The rows of each result file.
numbers   Every number that the paper prints.
"""
