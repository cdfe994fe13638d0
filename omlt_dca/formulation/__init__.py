"""A network as Pyomo components."""

from omlt_dca.formulation.complementarity import ComplementarityReluFormulation

__all__ = ["ComplementarityReluFormulation"]
