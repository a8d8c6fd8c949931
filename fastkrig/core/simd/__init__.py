"""Vectors of sixteen doubles, their elementary functions, and arrays aligned for them."""
