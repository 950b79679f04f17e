"""The master seed of everything random in the replication, by purpose."""

SEEDS: dict[str, int] = {"simulation": 20211124}
