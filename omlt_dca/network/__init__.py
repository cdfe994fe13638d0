"""A network as flat arrays. NumPy and SciPy only."""
