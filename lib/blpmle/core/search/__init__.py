"""Minimising an objective of θ, from many starts and for many data sets at once.

Read the modules in this order:

    multistart      The entry point, `minimise`: descend from every start, then verify each end.
    descent         One trust-region search, written as a coroutine.
    trust_region    Its textbook pieces: the step, acceptance, the radius and termination.
    space           The bounds on θ, and the coordinates in which a search moves.
    driver          Runs many coroutines together, so that they share each evaluation.
    verification    Measures the Hessian at an end, and checks the conditions for a minimum.
    policies        The shortcuts that make all of this fast, each of which can be switched off.

`roots` is a separate solver, for the equations of the bias correction.
"""
