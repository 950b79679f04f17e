"""The fast route: closed forms for the derivatives that the plain route takes automatically.

docs/kernel.md derives every formula here, with the same symbols. The tests compare this route with
the plain one over mixes of features.

- `solver` is the sequence of steps that an estimator's evaluation takes, with conduct and output.
- `conditions` says how those steps differ when utility has the log of price.
- `tree` supplies the sums over consumers in those steps. `logit` supplies them faster when there
  are no nests and no demographics that differ by product. Both have compiled loops.
- `logit_inversion` inverts the shares of that logit.
- `demand` and `supply` give equilibria and counterfactuals their derivatives in δ and in prices.
  `log_price` does so for the log of price.
"""
