"""Let a MILP on tangent planes propose integers and cells, and successive LPs judge them.

This is outer approximation (Duran and Grossmann), as a heuristic, since predictors are not convex.
A link that the host presses one way only gets several planes, on that side: from samples, and from
the proposals that misjudged it.
"""

import enum
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import Emphasis, solve_mixed
from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.backends.simplex import Simplex
from omlt_dca.engine.local.successive import REACH, Descent, SuccessiveLps
from omlt_dca.engine.local.tangent_program import within
from omlt_dca.engine.local.tree_program import TreeProgram
from omlt_dca.network.graph import Array

# A search solves at most so many MILPs. It first takes planes at so many random points, and at as
# many of an LP's.
ROUNDS, SAMPLES = 4, 6
# With no point to beat, a MILP ends within this many times the problem's resolution of its optimum.
ROUGH_GAP = 30
# The work of a tree MILP's root node for each binary. HiGHS cannot be stopped within it.
ROOT_WORK = 1e-4


class Style(enum.Enum):
    """Which planes stand for a network."""

    TANGENT = enum.auto()  # one that touches it at the centre, and others that cut off no sample
    SMOOTHED = enum.auto()  # one through the centre, which follows its trend
    ENVELOPE = enum.auto()  # several, each moved until it cuts off no sample


class Proposals:
    """Searches by MILPs, each of which may spend `work`.

    Without `with_trees`, the trees' outputs keep their values.

    Attributes:
        side: For each link, the way in which the host presses it, or 0.
        rows: The rows of the links' planes.
        strain: The share of its work that the last search's first MILP took, or inf if it was cut.
        proposed: Whether a MILP has promised a gain.
    """

    def __init__(
        self, lps: SuccessiveLps, work: float, rng: np.random.Generator, *, with_trees: bool
    ) -> None:
        self.lps, self.planes, self.context = lps, lps.planes, lps.context
        self.work, self.rng = work, rng
        self.problem = lps.problem if with_trees else lps.problem.without_trees
        self.side = self.planes.host.pressure
        self.rows = self.planes.first_plane + np.arange(len(self.side))
        self.strain, self.proposed = 0.0, False

    def search(self, z: Array, box: Array, style: Style, target: float = np.inf) -> Descent | None:
        """The best end with a merit below `target`, within the bounds `box` on the variables."""
        planes, host, best = self.planes, self.planes.host, None
        program, centre = self._first_program(z, box, style), host.lifted(z)
        constant = planes.cost(centre) - host.cost @ centre  # what the MILP's cost leaves out
        roughness = ROUGH_GAP if target == np.inf else 1
        gap = roughness * self.problem.resolution(planes.cost(centre))
        end = self.context.work + 2 * self.work
        if self.side.any() and style is not Style.SMOOTHED:  # cuts go too far where f is concave
            program = self._with_cuts(program, centre)
        for number in range(ROUNDS):
            if (x := self._propose(program, target - constant, gap, number == 0)) is None:
                break
            self.proposed = True
            if descent := self.lps.descend(x[: host.n], REACH, target):
                merit = descent.found.cost if descent.found else planes.merit(descent.x)
                if merit < target:
                    best, target = descent, merit
            misjudged, misses = self._misjudged(x), abs(planes.misses(x)[: len(self.side)])
            mendable = misses @ misjudged > misses @ (self.side == 0)
            if not mendable or (best and best.found) or self.context.work > end:
                break
            program = self._with_planes(program, planes.at(x[: host.n], REACH), misjudged, 0.0)
        return best

    def _first_program(self, z: Array, box: Array, style: Style) -> Program:
        """The LP with planes at z, and with more at random points for the one-sided links."""
        planes, side, envelope = self.planes, self.side, style is Style.ENVELOPE
        program = within(planes.at(z, REACH, 0.0 if style is Style.TANGENT else 0.5), *box)
        if not side.any():
            return program
        points = self._samples(z, box, 0.3 if envelope else 0.05)
        true = planes.host.lifted(np.c_[z, points])
        self.context.charge(SAMPLES * planes.work)
        program = self._one_sided(program, self._excess(program, true) if envelope else 0.0)
        if style is Style.SMOOTHED:
            return program
        movable = planes.host.reads[: len(side), : len(z)] @ (box[0] < box[1]) > 0
        for point in points.T:
            tangent = planes.at(point, REACH, 0.2 if envelope else 0.0)
            shift = self._excess(tangent, true)
            program = self._with_planes(program, tangent, (side != 0) & movable, shift)
        return program

    def _misjudged(self, x: Array, margin: Array | float = tolerances.CONTRADICTION) -> Array:
        """A mask of the one-sided links whose value in x is better than the true one."""
        return -self.side * self.planes.misses(x)[: len(self.side)] > margin

    def _with_cuts(self, program: Program, centre: Array) -> Program:
        """Add planes where the LP misjudges links (Kelley's method). None cuts off the centre."""
        lp, planes = Simplex(program, None, None), self.planes
        for _ in range(SAMPLES):
            found = lp.solve(program.cost, self.context.limits.remaining())
            self.context.charge(lp.work + 3 * planes.work)
            if found.status is not Status.OPTIMAL:
                break
            tangent = planes.at(found.x[: planes.host.n], REACH)
            shift, count = self._excess(tangent, centre[:, None]), len(program.row_lower)
            if not (links := self._misjudged(found.x, 1e-3 + shift)).any():
                break
            program = self._with_planes(program, tangent, links, shift)
            lp.add_rows(program.with_rows(np.arange(count, len(program.row_lower))))
        return program

    def _samples(self, z: Array, box: Array, nearest: float) -> Array:
        """Random points of the box, drawn towards z by factors from `nearest` to 1."""
        low, high = np.clip(self.problem.working, *box)
        steps = self.rng.uniform(low, high, (SAMPLES, len(z))) - z
        return z[:, None] + np.geomspace(nearest, 1, SAMPLES) * steps.T

    def _excess(self, tangent: Program, true: Array) -> Array:
        """For each link, how far its plane must move outwards to cut off no column of `true`."""
        values = tangent.rows[self.rows][:, : len(true)] @ true - tangent.row_lower[self.rows, None]
        return np.nan_to_num(self.side[:, None] * values).clip(0).max(axis=1)

    def _one_sided(self, program: Program, shift: Array | float) -> Program:
        """Keep only the side of each plane that the host presses on, moved outwards by `shift`."""
        lower, upper, rows = program.row_lower.copy(), program.row_upper.copy(), self.rows
        lower[rows] = np.where(self.side > 0, -np.inf, lower[rows] - shift)
        upper[rows] = np.where(self.side < 0, np.inf, upper[rows] + shift)
        return replace(program, row_lower=lower, row_upper=upper)

    def _with_planes(
        self, program: Program, tangent: Program, links: Array, shift: Array | float
    ) -> Program:
        """Add the planes of the links in a mask, each moved outwards by `shift`."""
        new, side = tangent.with_rows(self.rows[links]), self.side[links]
        level = new.row_lower + (self.side * shift)[links]
        return program.plus_rows(
            new.rows, np.where(side > 0, -np.inf, level), np.where(side > 0, level, np.inf)
        )

    def _propose(self, program: Program, cutoff: float, gap: float, first: bool) -> Array | None:
        """A MILP's point below the cut-off, or None.

        The planes' slacks weaken HiGHS's cuts, so they come in only if all else is infeasible.
        """
        milp = self._with_trees(program)
        self.context.charge(1e-6 * milp.program.rows.size)
        free = milp.integer & (milp.program.lower < milp.program.upper)
        if milp.rows and (free.sum() + milp.rows.n_columns / 4) * ROOT_WORK > self.work:
            self.strain = np.inf
            return None
        upper = milp.program.upper.copy()
        upper[self.planes.slacks] = 0
        for each in replace(milp.program, upper=upper), milp.program:
            began = self.context.work
            found = solve_mixed(
                each,
                milp.integer,
                self.context.share(0.5),
                gap=gap,
                cutoff=cutoff - gap,
                emphasis=Emphasis.POINTS,
                presolve=not self.problem.model.trees,
                work=self.work,
            )
            if first:
                spent = (self.context.work - began) / self.work
                self.strain = np.inf if found.status is Status.FAILED else spent
            if found.x is not None and each.value(found.x) < cutoff - gap / 2:
                return milp.in_chosen_cell(found.x)
            # Slack is too dear to get below the cost of a point that is nearly feasible.
            if cutoff < 10 or found.status is not Status.INFEASIBLE:
                break
        return None

    def _with_trees(self, program: Program) -> TreeProgram:
        """The MILP in which the trees themselves take the place of their flat planes."""
        planes, trees = self.planes, self.problem.model.trees
        outputs = np.flatnonzero(np.isin(planes.host.responses, trees.outputs if trees else []))
        others = np.delete(np.arange(len(program.row_lower)), planes.first_plane + outputs)
        slacks = planes.slacks[:, outputs]
        return TreeProgram(self.problem, program.with_rows(others), planes.integer, True, slacks)
