"""LP, QP, MILP and NLP solvers behind one checked interface."""
