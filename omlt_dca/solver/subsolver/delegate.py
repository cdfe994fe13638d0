"""The Pyomo solver that takes the sub-problems."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept

from omlt_dca.engine.runtime.context import Context
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.subsolver.scratch import Scratch

GET_IPOPT = "Install it with  conda install -c conda-forge ipopt  and put it on the PATH"
# Rows are checked again on the true network, so Ipopt must not bend its bounds.
IPOPT_OPTIONS = {"bound_relax_factor": 0, "tol": 1e-10, "constr_viol_tol": 1e-9, "max_iter": 500}


class Delegate:
    def __init__(self, name: str | None, obstacle: str | None, scratch: Scratch) -> None:
        self.name, self.scratch = name or "ipopt", scratch
        self.is_ipopt, self.error = "ipopt" in self.name, ""
        if self.name == "dca":
            raise Unsupported("dca cannot be its own subsolver. Name another, such as 'ipopt'.")
        with LoggingIntercept(module="pyomo"):  # the error below says it better
            self.solver = pyo.SolverFactory(self.name)
            available = self.solver.available(exception_flag=False)
        if not available and name is None:
            raise Unsupported(
                f"Because of {obstacle}, dca needs a nonlinear subsolver, and Ipopt was not found. "
                f"{GET_IPOPT}, or name another solver with subsolver=."
            )
        if not available:
            remedy = GET_IPOPT if self.is_ipopt else "Install it, or check its name"
            raise Unsupported(f"The subsolver '{name}' is not available to Pyomo. {remedy}.")
        whole = [variable for variable in scratch.variables if not variable.is_continuous()]
        if whole and self.is_ipopt:
            raise Unsupported(
                f"'{whole[0].name}' is an integer variable, which Ipopt would relax. Fix it, or "
                "name a solver for mixed-integer nonlinear models with subsolver=."
            )

    def solve(self, context: Context) -> bool:
        """Solve the scratch model as it stands. True if a solution was loaded."""
        context.limits.check()
        keywords: dict[str, Any] = {"options": dict(IPOPT_OPTIONS)} if self.is_ipopt else {}
        if math.isfinite(seconds := context.limits.remaining()):
            if self.name == "ipopt":  # Pyomo would kill it, and only a second past the limit
                keywords["options"]["max_wall_time"] = max(seconds, 1e-3)
            else:
                keywords["timelimit"] = max(seconds, 1e-3)
        model = self.scratch.model
        try:
            with LoggingIntercept(module="pyomo"):
                results = self.solver.solve(model, load_solutions=False, **keywords)
                if pyo.check_optimal_termination(results):
                    model.dual.clear()
                    model.solutions.load_from(results)
                    return True
            self.error = str(results.solver.termination_condition)
        except (ApplicationError, PyomoException, ValueError, RuntimeError) as error:
            self.error = " ".join(str(error).split())
            context.log.failure(self.name)
        context.limits.check()
        return False
