"""Exact kriging: one factorisation of all the runs."""
