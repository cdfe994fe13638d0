"""A model on a box as one program, in which the stable neurons no longer appear.

Its variables are z, then y and v of the other neurons, with y - v = a, then the rows' slack if the
goal is seeking. What it leaves out is that y v = 0.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program
from omlt_dca.engine.proof.goal import Goal
from omlt_dca.network.bounds import interval_bounds, product_bounds
from omlt_dca.network.derivatives import Affine, linearise
from omlt_dca.network.graph import Array, Matrix, Network
from omlt_dca.network.propagation import Enclosure

Box = tuple[Array, Array]

# With a larger bound on y or v, a Big-M row would be at the mercy of HiGHS's tolerances.
LARGEST_BIG_M = 1e5
# A smaller one is raised to this, which HiGHS can tell from 0.
LEAST_BIG_M = 1e-5


@dataclass(frozen=True)
class Relaxation:
    """The true cost is the program's plus `offset`. `y` and `v` are columns of the program."""

    program: Program
    offset: float
    neurons: Array
    y: Array
    v: Array

    @property
    def undecided(self) -> Array:
        return (self.program.upper[self.y] > 0) & (self.program.upper[self.v] > 0)

    @property
    def bounded(self) -> Array:
        return np.maximum(self.program.upper[self.y], self.program.upper[self.v]) <= LARGEST_BIG_M

    def capped(self, columns: Array, values: Array | float) -> "Relaxation":
        """With lower ceilings on some y or v."""
        upper = self.program.upper.copy()
        upper[columns] = np.minimum(upper[columns], _ceiling(np.asarray(values)))
        return replace(self, program=replace(self.program, upper=upper))

    def with_hulls(self) -> Program:
        """The LP with y / y_max + v / v_max <= 1: the convex hull of each bounded neuron."""
        y, v, y_max, v_max = self._pairs()
        size, width = np.maximum(y_max, v_max), len(self.program.cost)
        hulls = _picks(y, v_max / size, width) + _picks(v, y_max / size, width)
        return with_ceilings(self.program, hulls, y_max * v_max / size)

    def with_epigraphs(self) -> Program:
        """The hulls' LP, with a last variable t >= 0 in the cost in place of each square."""
        program = self.with_hulls()
        if program.squares is None:
            return program
        ends = product_bounds(program.squares.matrix, program.lower, program.upper)
        largest = abs(np.array(ends) + program.squares.offset).max(axis=0)
        return _with_columns(program, np.ones(len(largest)), 0, 1 + largest**2)

    def with_binaries(self) -> Program:
        """With y <= y_max b and v <= v_max (1 - b). The binaries b come last."""
        y, v, y_max, v_max = self._pairs()
        program = _with_columns(self.program, np.zeros(len(y)), 0, 1)
        width = len(program.cost)
        b, ones = np.arange(width - len(y), width), np.ones(len(y))
        on = _picks(y, ones, width) - _picks(b, y_max, width)
        off = _picks(v, ones, width) + _picks(b, v_max, width)
        return with_ceilings(program, sparse.vstack([on, off]), np.r_[0 * ones, v_max])

    def _pairs(self) -> tuple[Array, Array, Array, Array]:
        y, v = (columns[self.undecided & self.bounded] for columns in (self.y, self.v))
        return y, v, self.program.upper[y], self.program.upper[v]


def neuron_intervals(network: Network, box: Box) -> Box:
    bounds = interval_bounds(network, *box)
    low, high = (np.concatenate([[], *(bounds[s][k] for s in network.neurons)]) for k in (0, 1))
    return low, high


def _neuron_bounds(goal: Goal, box: Box) -> Box:
    """They use no rows: a stable neuron is dropped, so its sign must hold on the whole box."""
    network = goal.problem.network
    low, high = neuron_intervals(network, box)

    def least(slopes: Array, levels: Array, boxes: Array) -> Array:
        goal.context.limits.check()
        return levels - abs(slopes).sum(axis=1)

    if np.isfinite(box).all():
        Enclosure(network, (box[0][None], box[1][None]), low[None], high[None]).tighten(least)
    return low, high


def relax(goal: Goal, box: Box, margin: float) -> Relaxation:
    """The rows may be missed by `margin`."""
    problem, model = goal.problem, goal.problem.model
    low, high = _neuron_bounds(goal, box)
    neurons = np.flatnonzero((low < 0) & (high > 0))
    inputs, signals = linearise(problem.network, low >= 0, neurons, dense=problem.dense)
    n, count, first = model.n_variables, len(neurons), 1 + model.n_residuals
    y, v, width = n + np.arange(count), n + count + np.arange(count), n + 2 * count
    inputs = inputs.rows(neurons)
    links = _picks(y, np.ones(count), width) - _picks(v, np.ones(count), width)
    matrix, levels = _widened(signals.matrix, width), signals.offset
    program = Program(
        matrix[:1].toarray()[0],
        links - _widened(inputs.matrix, width),
        inputs.offset,
        inputs.offset,
        np.r_[box[0], np.zeros(2 * count)],
        np.r_[box[1], _ceiling(high[neurons]), _ceiling(-low[neurons])],
        Affine(matrix[1:first], levels[1:first]) if model.n_residuals else None,
    )
    floor, ceiling = model.row_lower - levels[first:], model.row_upper - levels[first:]
    if goal.seeking:
        program = _elastic(program, matrix[first:], floor, ceiling, model.host_rows, margin)
        return Relaxation(program, -margin, neurons, y, v)
    program = _with_rows(program, matrix[first:], floor - margin, ceiling + margin)
    return Relaxation(program, float(levels[0]), neurons, y, v)


def with_ceilings(program: Program, rows: Matrix, ceilings: Array) -> Program:
    return _with_rows(program, rows, np.full(len(ceilings), -np.inf), ceilings)


def _elastic(
    program: Program, rows: Matrix, floor: Array, ceiling: Array, plain: Array, margin: float
) -> Program:
    """Minimise by how much the rows on networks are missed, which gives branching a direction."""
    program = replace(program, cost=0 * program.cost, squares=None)
    program = _with_columns(program, np.ones(1), -1, margin)
    slack = sparse.csr_array(-1.0 * np.tile(~plain, 2)[:, None])
    sides = sparse.hstack([sparse.vstack([-rows, rows]), slack], format="csr")
    limits = np.r_[-floor, ceiling] + margin * np.tile(plain, 2)
    finite = np.flatnonzero(np.isfinite(limits))
    return with_ceilings(program, sides[finite], limits[finite])


def _ceiling(values: Array) -> Array:
    return np.where(values > 0, np.maximum(values, LEAST_BIG_M), 0)


def _picks(columns: Array, values: Array, width: int) -> Matrix:
    """One row for each column, with one entry."""
    return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), (len(columns), width))


def _widened(matrix: Matrix, width: int) -> Matrix:
    rows = sparse.csr_array(matrix)
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))


def _with_rows(program: Program, rows: Matrix, floor: Array, ceiling: Array) -> Program:
    return replace(
        program,
        rows=sparse.vstack([program.rows, rows], format="csr"),
        row_lower=np.r_[program.row_lower, floor],
        row_upper=np.r_[program.row_upper, ceiling],
    )


def _with_columns(program: Program, cost: Array, lower: float, upper: Array | float) -> Program:
    width, squares = len(program.cost) + len(cost), program.squares
    return replace(
        program,
        cost=np.r_[program.cost, cost],
        rows=_widened(program.rows, width),
        lower=np.r_[program.lower, np.full(len(cost), lower)],
        upper=np.r_[program.upper, np.full(len(cost), upper)],
        squares=squares and Affine(_widened(squares.matrix, width), squares.offset),
    )
