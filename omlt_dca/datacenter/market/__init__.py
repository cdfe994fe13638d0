"""The simulated market: a grid, read from a case file, and its DC optimal power flow."""
