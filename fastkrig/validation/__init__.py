"""Scores, cross-validation, warnings, calibrated intervals, and variograms."""
