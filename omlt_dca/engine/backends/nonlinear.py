"""Solve a nonlinear program to a first-order point: try each solver, and check its answer."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.nonlinear_program import NonlinearProgram
from omlt_dca.engine.backends.program import Solution, Status
from omlt_dca.engine.backends.uno import BARRIER, SQP
from omlt_dca.engine.runtime.context import Context

SQP_VARIABLES = 300


class NonlinearBackend(Protocol):
    @property
    def name(self) -> str: ...

    def solve(self, program: NonlinearProgram, guess: Solution, seconds: float) -> Solution: ...


def solve_nonlinear(
    program: NonlinearProgram,
    guess: Solution,
    context: Context,
    subsolver: NonlinearBackend | None = None,
) -> Solution:
    """INFEASIBLE is local, and proves nothing. FAILED comes with the last point reached."""
    if not np.isfinite(program.at(guess.x).outputs).all():
        return replace(guess, status=Status.FAILED)  # the start is outside a function's domain
    small = (program.lower < program.upper).sum() <= SQP_VARIABLES
    backends: list[NonlinearBackend] = [SQP, BARRIER] if small else [BARRIER, SQP]
    for backend in [subsolver, *backends] if subsolver else backends:
        context.limits.check()
        found = backend.solve(program, guess, context.limits.remaining())
        reached = len(found.x) and np.isfinite(program.at(found.x).outputs).all()
        feasible = reached and program.violation(found.x) <= tolerances.FEASIBLE
        if found.status is Status.OPTIMAL and reached and program.confirms(found):
            return found
        if found.status is Status.INFEASIBLE and not feasible:
            if program.violation(guess.x) > tolerances.FEASIBLE:
                return found
        elif feasible and program.value(found.x) < -tolerances.UNBOUNDED:
            return replace(found, status=Status.UNBOUNDED)
        if backend is subsolver and not reached:
            context.log.failure(backend.name)
        if reached and (feasible or backend is subsolver):
            guess = replace(found, multipliers=np.nan_to_num(found.multipliers))
    context.limits.check()
    context.log.failure("Uno")
    return replace(guess, status=Status.FAILED)
