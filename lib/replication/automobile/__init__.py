"""The automobile application of Berry, Levinsohn and Pakes (1995)."""
