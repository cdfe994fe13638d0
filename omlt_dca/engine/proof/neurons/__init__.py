"""Branching on neurons in batches, with splits as multipliers and no LP."""
