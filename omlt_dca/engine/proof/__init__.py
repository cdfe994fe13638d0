"""From the search's answer to a proven bound, or to a proof that no point is feasible."""
