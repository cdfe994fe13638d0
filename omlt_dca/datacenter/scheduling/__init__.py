"""Place the load at the least charge, for one hour or for many."""
