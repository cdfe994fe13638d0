"""Convert between our networks and OMLT's NetworkDefinition."""
