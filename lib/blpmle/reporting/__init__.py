"""Rendering results as text, HTML and LaTeX, and writing files.

This package decides how things look, and never what a result says. A result describes itself as a
`Report` of plain strings, and each renderer escapes those strings for its own format.
"""
