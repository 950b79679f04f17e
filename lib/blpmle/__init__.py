"""BLP demand by maximum likelihood."""
