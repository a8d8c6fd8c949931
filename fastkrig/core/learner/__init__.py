"""A surrogate that learns its closure while a solver asks it for values.

Numba compiles these files, and the C library holds their translation, so they keep to the subset of
Python that the translator takes. `state` holds the arrays, `risk` judges points, `runs` takes in
true results, and `query` decides which to ask for.
"""
