"""Exact bounds for piecewise-linear models, from LPs and MILPs."""
