"""The tuning of a property's verification. None of it can make an answer wrong."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PropertySettings:
    # Rows of the cases that are bounded together.
    most_rows: int = 2000
    # Cases that are searched before a large network's slow reduction.
    rough_starts: int = 8
    # Nodes for each case's tree at first. The turns double, so that no case starves the others.
    first_turn: float = 500
    # Every tree gets this many nodes, which take less time than a Pyomo model and its search.
    least_nodes: int = 2000
    # The solver's quick search in every case, before any is given a proof's time ...
    first_starts: int = 32
    # ... and its share of the time limit, at most.
    first_share: float = 1 / 3
    # A margin far above any rounding, which keeps that search bounded.
    enough_margin: float = 1.0


PROPERTY = PropertySettings()
