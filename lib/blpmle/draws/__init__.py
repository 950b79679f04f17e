"""A model's simulated consumers: drawing our own, and how far others would move an estimate."""
