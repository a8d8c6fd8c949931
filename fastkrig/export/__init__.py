"""Writing a model as C99 source, with a header and a Fortran module."""
