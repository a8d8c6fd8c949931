"""Covariances: kernels as programs, and the loops that evaluate and differentiate them.

`definitions` says what a family of kernels supplies, as `formulas`. The forms (`tensor`, `radial`,
`lonlat`, `nonstationary`) derive its loops from those, and `family` compiles them when needed.
`assembly`, `gradients` and `derivative_observations` combine the leaves of any `program`.
"""
