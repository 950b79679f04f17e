"""Several fits at once: `Model.fit_all`, its advice, and `blpmle.table`.

- `sequence` runs the five fits, from the fewest assumptions to the most.
- `column` gathers what a table says about one fit.
- `advice` says what to report, and what each further assumption buys.
- `table` lays the columns out, and `figure` draws their intervals for α.
"""
