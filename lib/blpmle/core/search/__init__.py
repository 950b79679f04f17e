"""Minimising an objective of θ, from many starts and for many data sets at once."""
