"""Convex and mixed-integer programs, and the solvers that take them."""
