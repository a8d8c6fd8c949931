"""Kriging under bounds, monotonicity and convexity, which hold on the whole domain."""
