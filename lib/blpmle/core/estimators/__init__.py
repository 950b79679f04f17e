"""The likelihood and GMM: their criteria, their covariances, and the procedures that run them.

Shapes in this package use S for the points that are evaluated together, N for rows, T for markets,
K for the length of θ, P for all the parameters in a calculation, and M for moments. Inside a
calculation, β and γ are coefficients on orthonormal bases of their regressors.
"""
