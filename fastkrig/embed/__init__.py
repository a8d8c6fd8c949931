"""Models for C and Fortran: as source with the numbers compiled in, or as files for a library."""
