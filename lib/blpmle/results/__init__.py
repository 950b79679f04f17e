"""What an estimator found, as plain data, and the estimators that explain it."""
