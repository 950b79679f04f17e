"""A computed verdict on every printed number and each main claim of the paper."""
