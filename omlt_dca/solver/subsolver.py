"""The option ``subsolver``: any Pyomo solver as one more back end for the engine's sub-problems."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from scipy import sparse

from omlt_dca.engine.backends.nonlinear_program import NonlinearProgram
from omlt_dca.engine.backends.program import Solution, Status, picks
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import row_entries, to_sparse
from omlt_dca.solver.read.errors import Unsupported

# Rows are checked again on the true network, so Ipopt must not bend its bounds.
_IPOPT_OPTIONS = {"bound_relax_factor": 0, "tol": 1e-10, "constr_viol_tol": 1e-10, "max_iter": 500}
# Pyomo's solver interfaces share temporary files and output streams.
_lock = threading.Lock()


@dataclass(frozen=True)
class Subsolver:
    """Holds only the solver's name, so that it can be sent to a worker."""

    name: str

    def __post_init__(self) -> None:
        if self.name == "dca":
            raise Unsupported("dca cannot be its own subsolver. Name another, or leave it out.")
        with LoggingIntercept(module="pyomo"):  # the error below says it better
            available = pyo.SolverFactory(self.name).available(exception_flag=False)
        if not available:
            raise Unsupported(
                f"The subsolver '{self.name}' is not available to Pyomo. Install it and put it on "
                "the PATH, or leave the option out: dca needs no subsolver."
            )

    def solve(self, program: NonlinearProgram, guess: Solution, seconds: float) -> Solution:
        """Multipliers that the solver does not give are 0, and the next back end finds them."""
        model = _written(program, guess.x)
        with _lock, LoggingIntercept(module="pyomo"):
            try:
                solver = pyo.SolverFactory(self.name)
                results = solver.solve(model, load_solutions=False, **self._keywords(seconds))
                if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
                    return Solution(Status.INFEASIBLE)
                if not pyo.check_optimal_termination(results):
                    return Solution(Status.FAILED)
                model.solutions.load_from(results)
            except (ApplicationError, PyomoException, ValueError, RuntimeError):
                return Solution(Status.FAILED)
        x = np.clip([variable.value for variable in model.x.values()], program.lower, program.upper)
        multipliers = np.zeros(len(program.row_lower))
        for number, row in model.rows.items():
            multipliers[number] = model.dual.get(row, 0.0)
        reduced = program.gradient(x) - multipliers @ program.jacobian(x)
        return Solution(Status.OPTIMAL, x, multipliers, reduced)

    def _keywords(self, seconds: float) -> dict[str, Any]:
        keywords: dict[str, Any] = {"options": dict(_IPOPT_OPTIONS)} if "ipopt" in self.name else {}
        if math.isfinite(seconds) and self.name == "ipopt":  # Pyomo would kill it a second late
            keywords["options"]["max_wall_time"] = max(seconds, 1e-3)
        elif math.isfinite(seconds):
            keywords["timelimit"] = max(seconds, 1e-3)
        return keywords


def _written(program: NonlinearProgram, x: Array) -> Any:
    """The program in Pyomo, starting at x. Only curved layers get variables of their own."""
    model = pyo.ConcreteModel()
    bounds = list(zip(program.lower.tolist(), program.upper.tolist(), strict=True))
    model.x = pyo.Var(range(len(x)), bounds=lambda _, k: bounds[k], initialize=dict(enumerate(x)))
    outputs = _add_layers(model, program, x)
    cost, residuals, rows = program.split(outputs)
    model.cost = pyo.Objective(expr=cost + sum(r**2 for r in residuals) / 2)
    model.rows = pyo.Constraint(range(len(rows)))
    sides = zip(program.row_lower.tolist(), rows, program.row_upper.tolist(), strict=True)
    for number, (lower, body, upper) in enumerate(sides):
        if not isinstance(body, float) and (math.isfinite(lower) or math.isfinite(upper)):
            model.rows[number] = body == lower if lower == upper else (lower, body, upper)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def _add_layers(model: Any, program: NonlinearProgram, x: Array) -> list[Any]:
    """Returns the network's outputs, as expressions."""
    network, variables = program.network, list(model.x.values())
    before, after = network.trace(x)
    model.hidden, model.definitions = pyo.VarList(), pyo.ConstraintList()
    width = len(x) + sum(2 * layer.size for layer in network.layers if layer.smooth)
    sources = [Affine(picks(np.arange(len(x)), width), np.zeros(len(x)))]

    def defined(expressions: list[Any], values: Array) -> list[Any]:
        for expression, value in zip(expressions, values.tolist(), strict=True):
            variables.append(model.hidden.add())
            variables[-1].value = value
            model.definitions.add(variables[-1] == expression)
        return variables[-len(values) :]

    for number, layer in enumerate(network.layers, 1):
        parts = (to_sparse(matrix) @ sources[source].matrix for source, matrix in layer.terms)
        matrix = sum(parts, sparse.csr_array((layer.size, width)))
        affine = Affine(matrix, layer.affine([source.offset for source in sources]))
        if layer.smooth:
            a = _expressions(affine, variables)
            a = defined(a, before[number]) if layer.terms else a  # a constant factor stays linear
            operands = [_expressions(sources[source], variables) for source in layer.operands]
            formulas = [layer.function.expression(pyo, *k) for k in zip(a, *operands, strict=True)]
            defined(formulas, after[number])
            own = np.arange(len(variables) - layer.size, len(variables))
            affine = Affine(picks(own, width), np.zeros(layer.size))
        sources.append(affine)
    return _expressions(sources[-1], variables)


def _expressions(affine: Affine, variables: list[Any]) -> list[Any]:
    matrix, expressions = affine.matrix, []
    matrix.eliminate_zeros()
    for row, offset in enumerate(affine.offset.tolist()):
        columns, weights = row_entries(matrix, row)
        terms = zip(weights.tolist(), columns.tolist(), strict=True)
        expressions.append(sum((weight * variables[k] for weight, k in terms), offset))
    return expressions
