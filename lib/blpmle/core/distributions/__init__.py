"""The law of the shocks (ξ, u): the seam, the paper's law, and one that is made of parts."""
