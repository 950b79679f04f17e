"""The numerical core: arrays and tensors in, arrays and tensors out. Not a public interface.

Shapes are named once for the whole package:

    R  samples (data sets) in a batch         N  rows (products in markets) of a sample
    S  points θ evaluated together            K  nonlinear parameters θ, of which C are tastes
    B  markets in a chunk                     J  products of a market
    I  agents (integration nodes)             F  firms of a market
"""
