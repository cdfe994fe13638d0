"""The host as an LP in which a tangent plane stands for each predictor's response r = f(z):

    r + below - above = f(z0) + slopes (z - z0),    below, above >= 0

A predictor is not linear, so its plane may cut off good points. The slacks, which are dear, keep
the program feasible. It proposes points, and proves nothing. A tree's plane is flat, and each
square in the cost is replaced by a few chords around its value at z0.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import Program, picks
from omlt_dca.engine.problem.host import LinkedNetwork
from omlt_dca.engine.problem.incidence import split
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.network.graph import Array, Matrix

# The price of a unit of slack, in units of the cost.
PENALTY = 1e3
# Where the chords of a square end on either side, as multiples of the step that is expected.
CHORDS = np.array([0, 1 / 16, 1 / 4, 1, 4, 64])


class TangentProgram:
    """Its variables are the host's x, the slacks and the chords. The planes are its last rows.

    Attributes:
        slacks: The columns of `below` and of `above`, for each response.
        integer: A mask of the integer variables.
        moving: A mask of the continuous variables that the planes depend on.
        work: Of making one program: see `Context.charge`.
    """

    def __init__(self, problem: Problem) -> None:
        host, model = problem.host, problem.model
        self.problem, self.host = problem, host
        count, squares = len(host.responses), model.n_residuals
        self.networks = [_Jacobian(each) for each in host.networks.values()]
        self.squares = host.signals.rows(model.layout.residuals)
        self.slacks = host.width + np.arange(2 * count).reshape(2, count)
        sides = np.repeat([-1.0, 1.0], len(CHORDS) - 1)
        chords = sparse.kron(sparse.eye_array(squares), sides[None], format="csr")
        eye, ends = sparse.eye_array(count), np.full(2 * count + chords.shape[1], np.inf)
        blocks = [
            [host.rows.matrix, None, None, None],
            [self.squares.matrix, None, None, chords],
            [picks(host.responses, host.width), eye, -eye, None],
        ]
        self._lay_out(sparse.block_array(blocks, format="coo"))
        links = np.full(host.width - host.n, np.inf)
        self._lower = np.r_[model.lower, -links, np.zeros(len(ends))]
        self._upper = np.r_[model.upper, links, ends]
        self.integer = np.r_[model.integer, np.zeros(len(self._lower) - host.n, dtype=bool)]
        self.moving = model.network_inputs & ~model.integer
        passes = (each.work for each in self.networks)
        self.work = 3e-4 + 2e-8 * len(self._order) + sum(passes) + 1e-4 * bool(model.trees)

    def _lay_out(self, constant: sparse.coo_array) -> None:
        """Fix the sparsity pattern: of the constant entries, and then of each network's slopes."""
        self._constant, self._shape = constant.data, constant.shape
        self.first_plane = constant.shape[0] - len(self.host.responses)
        entries = [(constant.row, constant.col)]
        for each in self.networks:
            first = self.first_plane + each.linked.links.start - self.host.n
            entries.append((first + each.rows, each.variables))
        rows, columns = np.hstack(entries)
        self._order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[self._order], np.arange(constant.shape[0] + 1))
        self._pattern = columns[self._order].astype(np.int32), starts.astype(np.int32)

    def at(self, z: Array, step: float, width: float = 0.0) -> Program:
        """The LP at z, for a `step` of about that length. Kinks are smoothed over `width`."""
        host, model = self.host, self.problem.model
        x = np.r_[model.with_tree_outputs(z), np.zeros(host.width - host.n)]
        data = [self._constant]
        levels, sharpness = x.copy(), np.array([1 / width if width else 1e30])
        for each in self.networks:
            links, (values, slopes) = each.linked.links, each.at(z, sharpness)
            data.append(-slopes)
            x[links] = values
            levels[links] = values - np.bincount(each.rows, slopes * z[each.variables], len(values))
        residuals, ends = self.squares(x), step * CHORDS
        middles = np.outer([1, -1], (ends[1:] + ends[:-1]) / 2).ravel()
        costs = (residuals[:, None] + middles) * np.sign(middles)
        upper, lengths = self._upper.copy(), np.r_[np.diff(ends)[:-1], np.inf]
        upper[len(upper) - costs.size :] = np.tile(lengths, 2 * len(residuals))
        fixed = np.r_[residuals - self.squares.offset, levels[host.responses]]
        return Program(
            np.r_[host.cost, np.full(self.slacks.size, PENALTY), costs.ravel()],
            sparse.csr_array((np.concatenate(data)[self._order], *self._pattern), self._shape),
            np.r_[model.row_lower - host.rows.offset, fixed],
            np.r_[model.row_upper - host.rows.offset, fixed],
            self._lower,
            upper,
        )

    def misses(self, x: Array) -> Array:
        """By how much each true response at x's z lies above its value in x."""
        host = self.host
        return np.nan_to_num((host.lifted(x[: host.n]) - x[: host.width])[host.responses], nan=1e9)

    def cost(self, x: Array) -> float:
        """The host's own cost at x."""
        return float(self.problem.model.cost(self.host.signals(x[: self.host.width])))

    def merit(self, x: Array) -> float:
        return self.cost(x) + PENALTY * float(abs(self.misses(x)).sum())


def within(program: Program, lower: Array, upper: Array) -> Program:
    """The program with these bounds on its first variables."""
    n = len(lower)
    return replace(
        program, lower=np.r_[lower, program.lower[n:]], upper=np.r_[upper, program.upper[n:]]
    )


class _Jacobian:
    """A network's slopes, from a backward pass or a forward one, whichever needs fewer seeds.

    Attributes:
        rows, variables: For each slope, its place among the links, and the variable.
    """

    def __init__(self, linked: LinkedNetwork) -> None:
        entries = linked.reads.tocoo()
        self.linked, self.rows, self.variables = linked, entries.row, linked.inputs[entries.col]
        self.forward = np.bincount(entries.col).max(initial=0) > np.diff(linked.reads.indptr).max()
        seeded, other = (entries.col, entries.row) if self.forward else (entries.row, entries.col)
        colours = _colours(linked.reads.T.tocsr() if self.forward else linked.reads)
        self.seeds = 1.0 * np.equal.outer(colours, range(colours.max() + 1))
        self.places = other, colours[seeded]
        self.work = linked.batched.work @ [2, 1 + self.seeds.shape[1]]

    def at(self, z: Array, sharpness: Array) -> tuple[Array, Array]:
        """The links' values and slopes, which are finite."""
        network = self.linked.batched
        values, slopes = network.run(z[self.linked.inputs, None], sharpness)
        found = (network.forward if self.forward else network.backward)(slopes, self.seeds)
        return (
            np.nan_to_num(values[:, 0]).clip(-1e9, 1e9),
            np.nan_to_num(found[self.places]).clip(-1e6, 1e6),
        )


def _colours(pattern: Matrix) -> Array:
    """A colour for each row, such that the rows of one colour share no column, and so a seed."""
    used, colours = [0] * pattern.shape[1], []
    for columns in split(pattern, pattern.indices):
        taken = 0
        for j in columns:
            taken |= used[j]
        free = ~taken & (taken + 1)
        colours.append(free.bit_length() - 1)
        for j in columns:
            used[j] |= free
    return np.array(colours)
