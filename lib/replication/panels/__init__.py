"""Our extension of the paper: the likelihood on panels, in simulations and on the automobiles."""
