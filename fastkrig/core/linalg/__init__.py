"""BLAS bindings, Cholesky factors, triangular solves and least squares."""
