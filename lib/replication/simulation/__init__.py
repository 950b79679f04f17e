"""The simulation study of Lewis, Ozaltun and Zervas (2021, section 4).

    design          The scenarios, and the data of a replication.
    estimate        The four estimators, on a block of replications. `sharing` saves them work.
    study           Runs every block through `workers`, and saves it through `checkpoints`.
    summary         The Monte Carlo statistics, and their comparison with the printed ones.
    decomposition   The likelihood's two terms along σ_x.

`tables`, `misses`, `figures` and `labels` make the exhibits.
"""
