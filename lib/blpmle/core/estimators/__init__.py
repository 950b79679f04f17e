"""The likelihood and GMM: their objectives, covariances and whole procedures."""
