"""One market's equations: demand, pricing, and what observed shares and prices imply at θ."""
