"""Choose among the three trees, from the model's size and form.

Few variables suit a tree of boxes, and many unstable neurons a tree of neurons. Each gets about the
work that a tree of programs would need, and hands what is left to it. Where the programs, which are
the LPs and MILPs of `programs/`, cannot end the proof, the first tree goes on to the end.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.proof.boxes.search import BoxTree
from omlt_dca.engine.proof.closing import closed_box
from omlt_dca.engine.proof.goal import Goal, Sides
from omlt_dca.engine.proof.neurons.search import NeuronTree, workers
from omlt_dca.engine.proof.programs.exact import solve_exactly
from omlt_dca.engine.proof.settings import FEW_ROWS, FEW_VARIABLES, LEAST_NODES, lp_nodes
from omlt_dca.engine.runtime.events import Progress
from omlt_dca.network.activation import Curve, Product
from omlt_dca.network.graph import Box, Network
from omlt_dca.network.relaxation import reduction
from omlt_dca.network.relaxation.ascent import AT_ROOT, maximise, tightened
from omlt_dca.network.relaxation.dual import DualProblem, Splits
from omlt_dca.network.relaxation.reduced import ReducedNetwork

MOST_ENTRIES = 2e7  # beyond them, HiGHS neither gets anywhere nor keeps to a time limit
POLE_WORK = 1.0  # splitting ends if so much of it has not given a finite bound
_UNBOUNDED_INPUTS = "some network inputs have no bounds. Give them finite ones"
_UNBOUNDED_VARIABLES = "some variables of a nonlinear model have no bounds. Give them finite ones"
_UNBOUNDED_FUNCTION = (
    "a nonlinear function has no finite bound on the variables' box: it has a pole there, or "
    "overflows. Narrow the variables' bounds"
)
_OPAQUE = (
    "the model has a function that can only be evaluated, such as an external one. "
    "Write it with Pyomo's smooth functions"
)
_TREES = "beside trees, a nonconvex term or a very large network is only relaxed"
_MEMORY = "its open nodes fill the memory. Narrow the variables' bounds, or ask for a wider gap"
_INTEGERS = (
    "a smooth or very large model with this many integer variables gets only the bound of their "
    "relaxation. Fix some of them, or ask for a wider gap"
)
_TOO_FINE = (
    "the answer turns on differences within the solvers' tolerances. Narrow the variables' bounds, "
    "or ask for a wider gap"
)


@dataclass
class Prover:
    """`obstacle` completes "The proof is incomplete, because", once `exhaust` has failed."""

    problem: Problem
    threads: int = 1
    obstacle: str = _TOO_FINE
    _reduced: ReducedNetwork | None = None  # on the problem's own box

    @property
    def fits_programs(self) -> bool:
        """Whether the model is small enough for an LP or a MILP."""
        placements = self.problem.model.placements
        parts = [self._reduced] if self._reduced else [p.network for p in placements]
        entries = sum(net.n_neurons * (net.n_inputs + net.n_neurons // 2) for net in parts)
        return not self.problem.network.convolutional and entries <= MOST_ENTRIES

    def excluded_at_root(self, goal: Goal) -> bool:
        """Whether one bound on the whole box, which is cheap, leaves nothing below the cut-off."""
        box, network = self.problem.box, self.problem.network
        if _is_opaque(network) or reduction.is_slow_to_reduce(network):
            return False
        return bool(np.isfinite(box).all()) and self._root(goal, box)[1] >= goal.cutoff

    def exhaust(self, goal: Goal) -> bool:
        """Whether it was shown that no point lies below the cut-off."""
        network, model = self.problem.network, self.problem.model
        if _is_opaque(network):
            self.obstacle = _OPAQUE
            return False
        box = closed_box(goal)
        unbounded = ~np.isfinite(box[1] - box[0])
        if any(unbounded[p.inputs].any() and not p.formulas for p in model.placements):
            self.obstacle = _UNBOUNDED_INPUTS
        elif unbounded.any() and not (network.piecewise_linear and self.fits_programs):
            self.obstacle = _UNBOUNDED_VARIABLES
        if network.piecewise_linear:
            return self._branch(goal, box, may_program=True)
        # Cuts settle convex terms. A smooth network is hardly ever convex.
        in_formulas = all(p.formulas or p.network.piecewise_linear for p in model.placements)
        cuts = (model.trees or in_formulas) and not (goal.brief or unbounded.any())
        if cuts and self.fits_programs and self._branch(goal, box, may_program=True):
            return True
        return not goal.met and self._branch(goal, box, may_program=False)

    def _branch(self, goal: Goal, box: Box, may_program: bool) -> bool:
        model, programs = self.problem.model, may_program and self.fits_programs
        widths, left = box[1] - box[0], box
        # Beside programs, an integer counts for as many variables as it takes splits.
        splits = np.where(model.integer & programs, np.log2(1 + widths), widths > 0).sum()
        few_rows, finite = len(model.row_lower) <= FEW_ROWS, np.isfinite(widths).all()
        # The ascent does not converge on the rows of a host that has variables of its own.
        bare = few_rows and (widths[~model.network_inputs] > 0).sum() <= FEW_VARIABLES
        many = lp_nodes(self.problem.unstable.sum()) > LEAST_NODES
        on_neurons = not programs or (bare and many and not goal.brief)
        if model.trees:  # only a MILP knows of them
            self.obstacle = self.obstacle if programs else _TREES
        elif finite and few_rows and splits <= FEW_VARIABLES:
            if (rest := self._split_boxes(goal, box, programs)) is None:
                return True
            left = rest
        elif finite and on_neurons and self._branch_on_neurons(goal, box, may_program):
            return True
        if goal.met or not (may_program and self.fits_programs):  # stable neurons may make it fit
            return False
        goal.context.log.record(Progress("Proof: tightening by LPs, then branching on neurons"))
        goal.report(bound := solve_exactly(goal, left, goal.report))
        return bound >= goal.cutoff

    def _split_boxes(self, goal: Goal, box: Box, programs: bool) -> Box | None:
        """Returns a box around what is left open, if anything is."""
        goal.context.log.record(Progress("Proof: splitting the variables' box"))
        network = self.problem.network
        tree = BoxTree(goal, box, exact=network.piecewise_linear and not network.convolutional)
        tree.run(1e-9)  # the root, whose bounds on the neurons show how many are unstable
        if programs:
            work = 0.01 * lp_nodes(((tree.low < 0) & (tree.high > 0)).sum())
            tree.run(min(work / max((box[0] < box[1]).sum(), 1), goal.work_left / 2))
        elif tree.run(POLE_WORK) == -np.inf:
            self.obstacle = _UNBOUNDED_FUNCTION
        elif tree.run() < goal.cutoff and tree.size > tree.most_open:
            self.obstacle = _MEMORY
        return tree.rest()

    def _branch_on_neurons(self, goal: Goal, box: Box, may_program: bool) -> bool:
        if reduction.is_slow_to_reduce(self.problem.network):  # some bound, in case time runs out
            with contextlib.suppress(reduction.NoFiniteBound):
                rough = reduction.reduce_by_intervals(self.problem.network, *box, goal.check)
                goal.report(float(maximise(_dual(goal, rough), None).bounds[0]))
        root, bound = self._root(goal, box)
        if root is None or bound >= goal.cutoff:
            return bound >= goal.cutoff
        network, integer = tightened(root, goal.check), self.problem.model.integer.any()
        programs = may_program and self.fits_programs
        work = max(lp_nodes(network.n_unstable), LEAST_NODES) if programs else np.inf
        goal.context.log.record(Progress(f"Proof: branching on {network.n_neurons} neurons"))
        with workers(self.threads) as spread:
            dual = _dual(goal, network)
            tree = NeuronTree(
                goal, dual, lambda t: goal.try_points(network.inputs_at(t)), spread, goal.report
            )
            tree.persists = not programs
            bound = tree.run(1 if goal.brief or (programs and integer) else work)
        if not programs:
            full = tree.size > tree.most_open
            self.obstacle = _INTEGERS if integer else _MEMORY if full else self.obstacle
        return bound >= goal.cutoff

    def _root(self, goal: Goal, box: Box) -> tuple[ReducedNetwork | None, float]:
        """The network reduced to the box, if it is bounded there, and the bound that it gives."""
        own, whole = box is self.problem.box, self.problem.network
        try:
            network = (own and self._reduced) or reduction.reduce_network(whole, *box, goal.check)
        except reduction.NoFiniteBound:
            self.obstacle = _UNBOUNDED_FUNCTION
            return None, -np.inf
        self._reduced = network if own else None
        found = maximise(_dual(goal, network), AT_ROOT, None, goal.cutoff, check=goal.check)
        goal.report(bound := float(found.bounds[0]))
        return network, bound


def _is_opaque(network: Network) -> bool:
    return not all(isinstance(layer.function, Curve | Product) for layer in network.layers)


def _dual(goal: Goal, network: ReducedNetwork) -> DualProblem:
    """The root's dual. Its rows are the sides  sign * signal - limit <= 0,  then the residuals."""
    model, outputs = goal.problem.model, network.outputs
    sides, signals = Sides.of(model, goal.margin), np.arange(len(outputs))
    squares = signals[:0] if goal.phase_one else signals[model.layout.residuals]
    rows = outputs.rows(np.r_[sides.signals, squares]).scaled(
        np.r_[sides.signs, np.ones(len(squares))], np.r_[-sides.limits, np.zeros(len(squares))]
    )
    objective = None if goal.phase_one else outputs.rows(signals[[model.layout.cost]])
    return DualProblem(network, objective, rows, Splits.none(1), len(squares))
