"""Sobol' indices of a kriging mean."""
