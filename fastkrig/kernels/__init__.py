"""Kernels: immutable objects that lower to the flat tables which the core evaluates."""
