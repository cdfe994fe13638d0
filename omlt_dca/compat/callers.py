"""Tell when one of Pyomo's own solvers calls dca for a global optimum.

They say so in no argument, and PyROS may use one solver object in both roles. So the call stack is
all that there is to go by.
"""

import inspect
from itertools import islice
from traceback import walk_stack

# How far up the stack such a caller is looked for.
FRAMES = 6


def caller_needs_a_proof() -> bool:
    """Whether dca is PyROS's global solver in this call, or bounds a node of ``gdpopt.lbb``."""
    for frame, _ in islice(walk_stack(inspect.currentframe()), 1, 1 + FRAMES):
        module = frame.f_globals.get("__name__", "")
        pyros = module.startswith("pyomo.contrib.pyros")
        if pyros and frame.f_locals.get("solve_mode") == "global":
            return True
        if module.startswith("pyomo.contrib.gdpopt"):
            return frame.f_code.co_name == "_solve_rnGDP_subproblem"
    return False
