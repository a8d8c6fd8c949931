"""A translator from the core's Python to C99, so that an algorithm is written only once.

It takes the plain subset in which the core is written: numbers, lanes, vectors and matrices,
records and tuples, loops and calls. It refuses anything else by file and line. A function is
translated once for each combination of argument kinds, as Numba compiles it. Start at `unit.Unit`.

One difference remains: C may evaluate the operands of an expression in any order.
"""
