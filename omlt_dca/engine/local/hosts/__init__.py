"""Local solves that keep a large host sparse, with planes in place of the networks."""
