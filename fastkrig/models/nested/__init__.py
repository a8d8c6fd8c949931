"""Nested kriging: submodels on groups of runs, aggregated query by query."""
