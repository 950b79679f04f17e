"""What is computed from a fit: substitution, mergers, tests, intervals and diagnostics."""
