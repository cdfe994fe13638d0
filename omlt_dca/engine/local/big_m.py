"""The true problem as a MILP, near one point or everywhere: Big-M with some neurons freed.

A *freed* neuron has its output y as a variable and a binary b, with l <= a <= u:

    y >= 0,    y >= a,    y <= u b,    y - a <= -l (1 - b)

Every other neuron keeps its sign at the point. With none freed this is one region's MILP, and with
all of them it is the whole problem. Whatever it finds is a point of the true networks.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import Emphasis, solve_mixed
from omlt_dca.engine.backends.program import Program, Status, picks, widened
from omlt_dca.engine.backends.settings import MIXED
from omlt_dca.engine.backends.warm import WarmProgram
from omlt_dca.engine.local.condensed import Condensed
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.bounds import interval_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import to_sparse

# A bound from an LP is widened by this, for the solver's tolerance.
MARGIN = 1e-5
# With a larger bound, the rows would be at the mercy of HiGHS's tolerances.
LARGEST_BOUND = 1e5


@dataclass(frozen=True)
class BigM:
    """The program's variables are z, then y and b of the freed neurons."""

    problem: Problem
    program: Program
    integer: Array
    offset: float  # the true cost is the program's plus this

    def within(self, box: tuple[Array, Array]) -> "BigM":
        """With narrower bounds on z."""
        lower, upper, n = self.program.lower.copy(), self.program.upper.copy(), len(box[0])
        lower[:n], upper[:n] = np.maximum(lower[:n], box[0]), np.minimum(upper[:n], box[1])
        return replace(self, program=replace(self.program, lower=lower, upper=upper))

    def improve(self, best: Candidate | None, nodes: int, context: Context) -> Candidate | None:
        """A better point than `best`, if a tree of so many nodes finds one."""
        model, gap = self.problem.model, tolerances.RESIDUAL
        cutoff = best.cost - self.offset - gap if best else np.inf
        in_time, better = context.share(MIXED.time_share), None
        found = solve_mixed(
            self.program, self.integer, in_time, None, gap, nodes, cutoff, emphasis=Emphasis.NODES
        )
        if found.status is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)
        if found.x is not None and self.program.value(found.x) < cutoff:
            z = found.x[: model.n_variables]
            better = walk(self.problem, np.where(model.integer, np.rint(z), z), context)
        in_time.limits.check()
        return better if better and (best is None or better.cost < best.cost) else None


def big_m(problem: Problem, z: Array, freed: Array, context: Context) -> BigM | None:
    """`freed` lists neurons in rising order. The others keep their signs at z.

    None if a freed neuron has no useful bounds.
    """
    pattern = problem.neuron_inputs(z) > 0
    pattern[freed] = False
    region = Condensed(problem, pattern, freed)
    n, count = len(z), len(freed)
    lower, upper = problem.box
    program = replace(
        region.program,
        lower=np.r_[lower, np.zeros(count)],
        upper=np.r_[upper, np.full(count, np.inf)],
    )
    inputs = region.neurons.rows(freed)
    inputs = Affine(to_sparse(inputs.matrix), inputs.offset)
    low, high = (side[freed] for side in neuron_ranges(problem))
    low, high = _tightened(program, inputs, low, high, context)
    if not (np.maximum(high, -low) <= LARGEST_BOUND).all():
        return None
    on, off = np.maximum(high, 0), np.maximum(-low, 0)
    program = program.plus_columns(np.zeros(count), low > 0, high > 0)
    y, b, width = n + np.arange(count), n + count + np.arange(count), n + 2 * count
    program = program.plus_rows(picks(y, width) - picks(b, width, on), -np.inf, 0)
    slacks = picks(y, width) - widened(inputs.matrix, width) + picks(b, width, off)
    program = program.plus_rows(slacks, -np.inf, off + inputs.offset)
    integer = np.r_[problem.model.integer, np.arange(2 * count) >= count]
    return BigM(problem, program, integer, float(region.signals.offset[problem.model.layout.cost]))


def neuron_ranges(problem: Problem) -> tuple[Array, Array]:
    """Interval bounds on every neuron's input a."""
    network = problem.network
    bounds = interval_bounds(network, *problem.box)
    low, high = (np.concatenate([[], *(bounds[s][k] for s in network.neurons)]) for k in (0, 1))
    return low, high


def _tightened(
    program: Program, inputs: Affine, low: Array, high: Array, context: Context
) -> tuple[Array, Array]:
    """Bound each a by two LPs, over the rows and the convex hulls of the neurons before it."""
    lp, low, high = WarmProgram(replace(program, squares=None)), low.copy(), high.copy()
    first = len(program.cost) - len(low)
    for k, (slope, level) in enumerate(zip(inputs.matrix.toarray(), inputs.offset, strict=True)):
        for sign, side in ((1, low), (-1, high)):
            if low[k] < 0 < high[k]:
                lp.set_cost(sign * slope)
                if (found := lp.solve(context.limits)).status is Status.OPTIMAL:
                    side[k] = slope @ found.x + level - sign * MARGIN
        on, off = max(high[k], 0), max(-low[k], 0)
        if max(on, off) > LARGEST_BOUND:
            break
        chord = on / (on + off or 1)  # y <= chord (a + off)
        hull = chord * slope - (np.arange(len(slope)) == first + k)
        lp.add_cuts(sparse.csr_array(hull[None]), np.array([-chord * (level + off)]))
    return low, high
