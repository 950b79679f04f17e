"""The master seed of everything random in the replication, by purpose."""

SEEDS: dict[str, int] = {
    "simulation": 20211124,
    "automobile_starts": 1971,
    "automobile_halton": 1972,
    "automobile_draws": 1973,
    "panels": 20211127,
    "departures": 20261224,
}
