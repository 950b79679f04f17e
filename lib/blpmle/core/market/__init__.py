"""One market's equations: demand, pricing, and what observed shares and prices imply at θ.

The model is stated by `tastes`, `nests` and three small objects: how price enters utility
(`core.layout.price`), the cost function (`costs`) and the pricing rule (`pricing`). Its quantities
are computed by one of two routes, and `routes` decides which:

- The plain route (`demand`, `supply` and `plain`) writes down the equations, and takes every
  derivative by automatic differentiation. It handles every model.
- The `kernel` has closed forms for those derivatives, and is tested against the plain route.

A survey's moments come from `micro` and `second_choices`, and their covariance from `sampling`.

Arrays have B markets, J products, I consumers, F firms, C tastes and K parameters in θ. The other
symbols are defined in docs/kernel.md.
"""
