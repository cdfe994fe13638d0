"""Optimise over trained ReLU networks in Pyomo and OMLT."""

from omlt_dca._version import __version__

__all__ = ["__version__"]
