"""The omlt-dca command: one module for each sub-command."""
