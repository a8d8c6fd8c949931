"""Kriging from nearest neighbours in scaled inputs, for very many runs."""
