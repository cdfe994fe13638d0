"""The Pyomo plugin."""
