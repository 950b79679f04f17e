"""Our extension of the paper: the likelihood on panels, in simulations and on the automobiles.

    economies       Simulated panels with effects, persistence or heavy tails, and their fits.
    departures      Simulations in which the likelihood is misspecified.
    study           Runs the replications of either of those, and saves them as they finish.
    automobiles     The automobile data, under other distributions of the shocks.

`exhibits` and `departure_exhibits` make the tables, and the numbers that the paper quotes.
"""
