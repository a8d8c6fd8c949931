"""Variogram bins, and draws from a truncated normal."""
