"""Scores, cross-validation, the diagnostics behind warnings, and variograms."""
