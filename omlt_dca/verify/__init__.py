"""Check a VNN-LIB property of a network."""
