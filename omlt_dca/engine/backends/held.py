"""Solve a convex program in which some variables are held, such as the integers of a region."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.backends.convex import ConvexSolver
from omlt_dca.engine.backends.program import Program, Solution, Status
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import scale_columns


class HeldSolver:
    """Moves the held variables' terms to the rows' sides, and prices them afterwards.

    A solver keeps a variable between equal bounds only to its tolerance, which a big-M would turn
    into slack in the row. `held` is a mask of the first variables, whose bounds are equal.
    """

    def __init__(self, program: Program, held: Array, context: Context, guess: Solution) -> None:
        self.rows, self.moving = program.rows, np.ones(len(program.cost), dtype=bool)
        self.moving[: len(held)] = ~held
        if held.any():
            terms = program.rows @ np.where(self.moving, 0, program.lower)
            program = replace(
                program,
                rows=scale_columns(program.rows, self.moving),
                row_lower=program.row_lower - terms,
                row_upper=program.row_upper - terms,
            )
            guess = replace(guess, reduced=guess.reduced * self.moving)
        self.solver = ConvexSolver(program, context, guess)

    def solve(self, cost: Array) -> Solution:
        solution = self.solver.solve(cost * self.moving)
        if solution.status is not Status.OPTIMAL or self.moving.all():
            return solution
        left_out = np.where(self.moving, 0, cost - solution.multipliers @ self.rows)
        x = np.where(self.moving, solution.x, self.solver.program.lower)
        return replace(solution, x=x, reduced=solution.reduced + left_out)
