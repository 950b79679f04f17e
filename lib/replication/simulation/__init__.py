"""The simulation study: its design, its estimators, and the machinery that runs it."""
