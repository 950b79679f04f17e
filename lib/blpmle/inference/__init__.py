"""Confidence intervals, statistical tests and the bootstrap, for a fit that is already made.

The notation is the same throughout. θ holds the K nonlinear parameters, β and γ are the linear
parameters of demand and of costs, and ℓ is the log-likelihood. There are N rows of products, and P
parameters in all.
"""
