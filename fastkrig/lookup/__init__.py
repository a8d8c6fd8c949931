"""Lookup tables: any model's mean as a tensor train of cubic splines, built from its `predict`."""
