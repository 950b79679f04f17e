"""From a file or a table in memory to cells, ids and numbers. It knows nothing of the model."""
