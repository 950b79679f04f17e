"""The labels of estimators, parameters and statistics in the study's exhibits."""

from replication.publishing.formats import math

ESTIMATORS = {
    "gmm": "GMM",
    "gmm_optimal": "Optimal GMM",
    "mle_published": "Replicated MLE",
    "mle": "Corrected MLE",
}
PARAMETERS = {
    "alpha": math(r"\alpha"),
    "sigma[x]": math(r"\sigma_x"),
    "sigma[prices]": math(r"\sigma_p"),
}
STATISTICS = {
    "rmse": "RMSE",
    "bias": "Mean bias",
    "mean_std_error": "Mean s.e.",
    "coverage": "Coverage",
}
