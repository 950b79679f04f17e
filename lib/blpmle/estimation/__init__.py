"""From a checked specification and a user's options to a `Result`.

`run.fit_model` is the way in. A `Fitter` searches for the estimate, and `finish` then computes all
that a result holds before it runs any check.
"""
