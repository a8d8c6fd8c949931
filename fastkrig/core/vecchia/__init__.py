"""Vecchia's approximation: neighbour search, maximin ordering, likelihood and local kriging."""
