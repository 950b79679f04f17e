"""The parts of `Fit`: the estimate, inference on it, and what it implies."""
