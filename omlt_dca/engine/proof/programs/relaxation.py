"""A model on a box as one program, in which the stable neurons no longer appear.

Its variables are z, the outputs y of the other neurons, v = y - a for each ReLU among them, and in
phase I the slack of the rows. What it leaves out is that y v = 0, and the smooth neurons' curves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program, picks, widened
from omlt_dca.engine.backends.tangents import Epigraph
from omlt_dca.engine.proof.goal import Goal, Sides
from omlt_dca.engine.proof.programs.curves import Curves, with_curves
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.derivatives import Affine, linearise
from omlt_dca.network.graph import Array, Box, Matrix, Network
from omlt_dca.network.matrices import scale_rows, stack_rows
from omlt_dca.network.relaxation.boxes import BoxRelaxation, neuron_intervals, nonlinear_places
from omlt_dca.network.relaxation.products import without_products

# A larger Big-M would be at the mercy of HiGHS's tolerances, and a smaller one look like 0.
LEAST_BIG_M, LARGEST_BIG_M = 1e-5, 1e5


@dataclass(frozen=True)
class Relaxation:
    """The true cost is the program's plus `offset`. `y` and `v` are the columns of `neurons`."""

    program: Program
    offset: float
    neurons: Array
    y: Array
    v: Array
    curves: list[Curves]

    @property
    def unstable(self) -> Array:
        return (self.program.upper[self.y] > 0) & (self.program.upper[self.v] > 0)

    @property
    def bounded(self) -> Array:
        largest = np.maximum(self.program.upper[self.y], self.program.upper[self.v])
        return largest <= LARGEST_BIG_M

    def capped(self, columns: Array, values: Array | float) -> "Relaxation":
        """With tighter upper bounds on some y or v."""
        upper = self.program.upper.copy()
        upper[columns] = np.minimum(upper[columns], _big_m(np.asarray(values)))
        return replace(self, program=replace(self.program, upper=upper))

    def cuts(self, x: Array, share: float = 0.0) -> tuple[Matrix, Array] | None:
        """The curves' cuts at x, if there are any."""
        parts = [each.cuts(x, share) for each in self.curves]
        ceilings = np.concatenate([[], *(part[1] for part in parts)])
        return (stack_rows([part[0] for part in parts]), ceilings) if len(ceilings) else None

    def cut_at(self, x: Array) -> "Relaxation":
        """With those cuts as rows. It is the same object if there are none."""
        if (cuts := self.cuts(x[: len(self.program.cost)])) is None:
            return self
        return replace(self, program=self.program.plus_rows(cuts[0], -np.inf, cuts[1]))

    def with_hulls(self) -> Program:
        """The LP with y / y_max + v / v_max <= 1: the convex hull of each bounded neuron."""
        y, v, y_max, v_max = self._pairs()
        size, width = np.maximum(y_max, v_max), len(self.program.cost)
        hulls = picks(y, width, v_max / size) + picks(v, width, y_max / size)
        return self.program.plus_rows(hulls, -np.inf, y_max * v_max / size)

    def with_epigraphs(self) -> Program:
        """The hulls' LP, with a last variable t >= 0 in the cost in place of each square."""
        program = self.with_hulls()
        if program.squares is None:
            return program
        ends = product_bounds(program.squares.matrix, program.lower, program.upper)
        largest = abs(np.array(ends) + program.squares.offset).max(axis=0)
        return Epigraph.of(program).linear_program(program, 1 + largest**2)

    def with_binaries(self) -> Program:
        """With y <= y_max b and v <= v_max (1 - b). The binaries b come last."""
        y, v, y_max, v_max = self._pairs()
        program = self.program.plus_columns(np.zeros(len(y)), 0, 1)
        width = len(program.cost)
        b = np.arange(width - len(y), width)
        on, off = picks(y, width) - picks(b, width, y_max), picks(v, width) + picks(b, width, v_max)
        return program.plus_rows(sparse.vstack([on, off]), -np.inf, np.r_[0 * v_max, v_max])

    def _pairs(self) -> tuple[Array, Array, Array, Array]:
        y, v = (columns[self.unstable & self.bounded] for columns in (self.y, self.v))
        return y, v, self.program.upper[y], self.program.upper[v]


def relax(goal: Goal, box: Box, margin: float) -> Relaxation:
    """The rows may be missed by `margin`."""
    problem, model, layout = goal.problem, goal.problem.model, goal.problem.model.layout
    network = without_products(problem.network, *box)
    (low, high), places = _neuron_bounds(goal, network, box), nonlinear_places(network)
    layers = {source: network.layers[source - 1] for source in places}
    smooth = np.repeat([k.smooth for k in layers.values()], [k.size for k in layers.values()]) > 0
    kinked = (low < 0) & (high > 0) & ~smooth
    # To `linearise`, a smooth neuron is a ReLU that is off, and whose surplus is its output.
    rectified = tuple(replace(k, activation="relu") if k.smooth else k for k in network.layers)
    free, n = np.flatnonzero(kinked | smooth), model.n_variables
    kinks, pattern = replace(network, layers=rectified), (low >= 0) & ~smooth
    inputs, signals = linearise(kinks, pattern, free, dense=problem.dense)
    columns, width = n + np.cumsum(kinked | smooth) - 1, n + len(free) + kinked.sum()
    y, v, a = columns[kinked], np.arange(n + len(free), width), inputs.rows(np.flatnonzero(kinked))
    lower = np.r_[box[0], np.zeros(width - n)]
    upper = np.r_[box[1], _big_m(high[free]), _big_m(-low[kinked])]
    signals, bent = Affine(widened(signals.matrix, width), signals.offset), []
    for source, k in places.items():
        if (layer := layers[source]).smooth:
            bent += [(layer.function, columns[k], inputs.rows(k), (low[k], high[k]))]
            lower[columns[k]], upper[columns[k]] = layer.function.interval((low[k], high[k]))
    cost = signals.matrix[[layout.cost]].toarray()[0]
    pairs = picks(y, width) - picks(v, width) - widened(a.matrix, width)
    squares = signals.rows(layout.residuals) if model.n_residuals else None
    program = Program(cost, pairs, a.offset, a.offset, lower, upper, squares)
    rows, offset = signals.rows(layout.rows), float(signals.offset[layout.cost])
    if goal.phase_one:
        program, offset = _elastic(program, signals, Sides.of(model, 0.0), margin), -margin
    else:
        sides = model.row_lower - rows.offset - margin, model.row_upper - rows.offset + margin
        program = program.plus_rows(rows.matrix, *sides)
    program, curves = with_curves(program, bent) if bent else (program, [])
    return Relaxation(program, offset, np.flatnonzero(kinked[~smooth]), y, v, curves)


def _neuron_bounds(goal: Goal, network: Network, box: Box) -> Box:
    """They use no rows: a stable neuron is dropped, so its sign must hold on the whole box."""
    low, high = neuron_intervals(network, box)
    if not np.isfinite(box).all() or len(nonlinear_places(network)) < 2:
        return low, high

    def least(slopes: Array, levels: Array, boxes: Array) -> Array:
        goal.check()
        return levels - abs(slopes).sum(axis=1)

    BoxRelaxation(network, (box[0][None], box[1][None]), low[None], high[None]).tighten(least)
    return low, high


def _elastic(program: Program, signals: Affine, sides: Sides, margin: float) -> Program:
    """Minimise by how much the rows on networks are missed, which gives branching a direction."""
    program = replace(program, cost=0 * program.cost, squares=None)
    chosen, slack = signals.rows(sides.signals), sparse.csr_array(-1.0 * ~sides.on_host[:, None])
    rows = sparse.hstack([scale_rows(chosen.matrix, sides.signs), slack], format="csr")
    limits = sides.limits - sides.signs * chosen.offset + margin * sides.on_host
    return program.plus_columns(np.ones(1), -1, margin).plus_rows(rows, -np.inf, limits)


def _big_m(values: Array) -> Array:
    return np.where(values > 0, np.maximum(values, LEAST_BIG_M), 0)
