"""The front page of a run: what it found, where to read more, and what produced it."""
