"""Branching on the box of the variables, with bounds by linear propagation."""
