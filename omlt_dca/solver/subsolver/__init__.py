"""DCA over full-space sub-problems, each handed to another Pyomo solver."""
