"""Read a Pyomo model into the arrays of the engine, and keep the way back beside them."""
