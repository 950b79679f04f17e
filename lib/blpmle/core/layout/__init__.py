"""A data set as arrays, and its markets padded into batches."""
