"""A big-M *leaks* when an integer that is whole only to the solver's tolerance relaxes its row."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Program
from omlt_dca.network.graph import Array


def branches_at_leak(program: Program, integer: Array, x: Array) -> list[Program]:
    """Programs that together hold every integer point, and none of which has x's worst leak.

    The list is empty if rounding x's integers moves no row by more than the tolerance.
    """
    nearest = np.rint(x)
    errors = np.where(integer & (program.lower < program.upper), abs(x - nearest), 0)
    if not errors.any():
        return []
    entries = sparse.coo_array(program.rows)
    leaks = abs(entries.data) * errors[entries.col]
    # Only a heavy coefficient is at fault: with a light one the error is within the tolerance.
    leaks[abs(entries.data) * tolerances.FEASIBLE < tolerances.CONTRADICTION] = 0
    if leaks.max(initial=0) <= tolerances.FEASIBLE:
        return []
    j = entries.col[leaks.argmax()]
    k, branches = nearest[j], []
    for least, most in (k, k), (program.lower[j], k - 1), (k + 1, program.upper[j]):
        if least <= most:
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[j], upper[j] = least, most
            branches.append(replace(program, lower=lower, upper=upper))
    return branches
