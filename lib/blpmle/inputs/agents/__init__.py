"""A model's consumers, from a rule or from the agents table."""
