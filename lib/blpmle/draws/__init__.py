"""A model's simulated consumers: drawing our own, and how far others would move an estimate.

`population`, `tilt` and `grid` make the importance sampler's draws. The other modules measure
simulation errors. None of them fits a model: the loop that does is `estimation.sampler`.
"""
