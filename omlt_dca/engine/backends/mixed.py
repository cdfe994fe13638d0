"""Mixed-integer programs with HiGHS. Squares in the cost are replaced by their tangents."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends import simplex
from omlt_dca.engine.backends.convex import ConvexSolver
from omlt_dca.engine.backends.leaks import branches_at_leak
from omlt_dca.engine.backends.program import Program, Status
from omlt_dca.engine.backends.tangents import Epigraph
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array
from omlt_dca.network.matrices import stack_rows

_NO_HEURISTICS: dict[str, object] = {"mip_heuristic_effort": 0.0} | {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")
}
# Without the steps that pay only in a long search, and whose work HiGHS does not report.
_LEAN = _NO_HEURISTICS | {
    "mip_allow_restart": False,
    "mip_find_analytic_centre": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 100,
    "mip_lp_age_limit": 3,
}
# With a good point in hand, probing too costs a proof more than it gains.
_PROOF = _LEAN | {"presolve_rule_off": 1 << 15}
_QUICK = _LEAN | {"mip_detect_symmetry": False, "mip_pool_soft_limit": 1, "mip_lp_age_limit": 1}
_LIMITS = [
    getattr(highspy.HighsModelStatus, k) for k in ("kTimeLimit", "kSolutionLimit", "kInterrupt")
]

# With squares, each round settles one assignment of the integers for good, so few are needed.
TANGENT_ROUNDS = 200
LEAK_PROGRAMS = 64  # MILPs that may be solved in place of one whose big-Ms leak

GapTest = Callable[[float, float], bool]  # of the best cost and the bound


class Emphasis(enum.Enum):
    """What a MILP is solved for."""

    BOUND = enum.auto()  # a proof, or the one answer to a model without networks
    POINTS = enum.auto()  # a good point soon: a quick tree, after RENS at the root


@dataclass(frozen=True)
class MixedSolution:
    """FAILED means that a limit ended the search. Its point and its bound still hold."""

    status: Status
    x: Array | None = None
    bound: float = -np.inf


def solve_mixed(
    program: Program,
    integer: Array,
    context: Context,
    start: Array | None = None,
    gap: float = tolerances.GAIN,
    nodes: int | None = None,
    cutoff: float = np.inf,
    on_bound: Callable[[float], None] = lambda bound: None,
    emphasis: Emphasis = Emphasis.BOUND,
    close_enough: GapTest = lambda cost, bound: False,
    work: float = np.inf,
    presolve: bool = True,
) -> MixedSolution:
    """Minimise to within the absolute `gap`, or over at most `nodes` nodes in each MILP.

    Only points below `cutoff` count, so INFEASIBLE and the bound speak of those alone.
    `on_bound` is told of the bound while HiGHS runs. `close_enough` and `work` end it as limits do.
    """
    end = context.work + work

    def branch(linear: Program, guess: Array | None) -> MixedSolution:
        whole = np.concatenate([integer, np.zeros(len(linear.cost) - len(integer), dtype=bool)])
        bounds = bool(linear.cost.any())  # else only a point is wanted
        options = _options(gap, nodes, emphasis, cutoff if bounds else np.inf)
        known = guess is not None or np.isfinite(cutoff)
        if bounds and known and emphasis is Emphasis.BOUND:
            options |= _PROOF
            if np.isfinite(cutoff) and whole[linear.cost != 0].all():
                del options["presolve_rule_off"]  # probing gains much from a cut-off on a count
        if not presolve:
            options["presolve"] = "off"
        if bounds and emphasis is Emphasis.BOUND and np.isfinite(cutoff):
            # HiGHS's MILP solver ignores its option for a cut-off, so that is a row too.
            linear = linear.plus_rows(linear.cost[None], -np.inf, cutoff)
        # A tangent program's costs are not the true ones.
        test = close_enough if bounds and linear is program else None
        highs = _Highs(whole, context, options, end, test, emphasis is Emphasis.BOUND)
        return _branch(linear, highs, highs.run(linear, guess, on_bound if bounds else None))

    if program.squares is None:
        return branch(program, start)
    return _outer_approximation(program, integer, context, start, gap, cutoff, branch, close_enough)


def with_fixed(program: Program, fixed: Array, x: Array) -> Program:
    """The program with the variables in the mask `fixed` held at the whole numbers nearest x."""
    values = np.rint(x)
    lower, upper = np.where(fixed, values, program.lower), np.where(fixed, values, program.upper)
    return replace(program, lower=lower, upper=upper)


def _options(
    gap: float, nodes: int | None, emphasis: Emphasis, cutoff: float = np.inf
) -> dict[str, object]:
    tolerance = tolerances.MILP
    options: dict[str, object] = {
        "mip_rel_gap": 0.0,
        "mip_abs_gap": gap,
        "mip_max_nodes": highspy.kHighsIInf if nodes is None else nodes,
        "mip_feasibility_tolerance": tolerances.MILP_POINT,
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
        "mip_heuristic_run_feasibility_jump": False,  # it takes longer than most of these MILPs
    }
    if np.isfinite(cutoff):  # a good point is known, so a proof need not look for points
        options |= {"objective_bound": cutoff} | _NO_HEURISTICS
    if emphasis is not Emphasis.BOUND:
        options |= _QUICK | {"mip_heuristic_run_rens": True}
    return options


@dataclass(frozen=True)
class _Highs:
    """How HiGHS is run on the programs of one call. It stops once the context's work is `end`."""

    integer: Array
    context: Context
    options: dict[str, object]
    end: float
    close_enough: GapTest | None
    proves: bool

    def run(
        self,
        program: Program,
        start: Array | None = None,
        on_bound: Callable[[float], None] | None = None,
    ) -> MixedSolution:
        context, mixed, options = self.context, bool(self.integer.any()), dict(self.options)
        calls, nodes, ended = 0, 0, False

        def report(event: Any) -> None:
            nonlocal calls, nodes
            if ended:  # HiGHS was left running
                event.interrupt()
                return
            cost, bound = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            if on_bound:
                on_bound(bound)
            calls, nodes = calls + 1, event.data_out.mip_node_count
            # HiGHS tells its iterations only at the end. At the root, a call is a round of cuts.
            iterations = min(len(program.row_lower) // 10, 50) * calls + 10 * nodes
            spent = context.work + _work(program, iterations)
            close = self.close_enough and np.isfinite(cost) and self.close_enough(cost, bound)
            if spent > self.end or close:
                event.interrupt()

        if not mixed:  # the simplex method would stop at the cut-off with no verdict
            options["objective_bound"] = np.inf
        if simplex.is_slow_to_presolve(program):
            options["presolve"] = "off"
        highs = simplex.load(program, self.integer, **options)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        # Python raises KeyboardInterrupt only while it runs, so the callback serves that too.
        highs.cbMipInterrupt.subscribe(report)
        try:
            status = simplex.run(highs, context.limits.remaining(), mixed=mixed)
        finally:
            ended = True
        iterations = highs.getInfo().simplex_iteration_count
        context.charge(_work(program, iterations + 5 * nodes))
        by_presolve = mixed and iterations <= 0 and options.get("presolve") != "off"
        if status is Status.INFEASIBLE and by_presolve and self.proves:  # it has erred in that
            plain = replace(self, options=options | {"presolve": "off"})
            return plain.run(program, start, on_bound)
        return self._read(highs, status, program)

    def _read(self, highs: highspy.Highs, status: Status, program: Program) -> MixedSolution:
        if highs.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible:
            # With rational data, a feasible MILP whose relaxation is unbounded is unbounded.
            uncut = replace(self, options=self.options | {"objective_bound": np.inf})
            found = uncut.run(replace(program, cost=0 * program.cost))
            return MixedSolution(found.status if found.x is None else Status.UNBOUNDED)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return MixedSolution(status, bound=np.inf if status is Status.INFEASIBLE else -np.inf)
        info = highs.getInfo()
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(highs.getSolution().col_value) if feasible else None
        if not self.integer.any():
            solved = status is Status.OPTIMAL
            return MixedSolution(status, x, info.objective_function_value if solved else -np.inf)
        if status is Status.FAILED and highs.getModelStatus() not in _LIMITS:
            self.context.log.failure("HiGHS")
            return MixedSolution(status, x)
        return MixedSolution(status, x, info.mip_dual_bound)


def _branch(program: Program, highs: _Highs, found: MixedSolution) -> MixedSolution:
    """Branch on HiGHS's answer wherever a big-M leaks through its integrality tolerance."""
    stack, leaves, programs = [(program, found)], [], 1
    while stack:
        node, found = stack.pop()
        parts = []
        may_branch = programs < LEAK_PROGRAMS and highs.context.limits.remaining() > 0
        if may_branch and found.x is not None:
            parts = branches_at_leak(node, highs.integer, found.x)
        for part in parts:
            solved = highs.run(part)
            stack.append((part, replace(solved, bound=max(solved.bound, found.bound))))
        leaves += [] if parts else [found]
        programs += len(parts)
    statuses = {leaf.status for leaf in leaves}
    order = Status.UNBOUNDED, Status.FAILED, Status.OPTIMAL, Status.INFEASIBLE
    return MixedSolution(
        next(status for status in order if status in statuses),
        min((leaf.x for leaf in leaves if leaf.x is not None), key=program.value, default=None),
        min(leaf.bound for leaf in leaves),
    )


def _work(program: Program, iterations: int) -> float:
    """The work of a MILP, from its simplex iterations."""
    size = program.rows.size + 5 * len(program.row_lower)
    return 3e-3 + 5e-7 * size + max(iterations, 0) * (7e-5 + 1.5e-9 * size)


def _outer_approximation(
    program: Program,
    integer: Array,
    context: Context,
    start: Array | None,
    gap: float,
    cutoff: float,
    branch: Callable[[Program, Array | None], MixedSolution],
    close_enough: GapTest,
) -> MixedSolution:
    """Duran and Grossmann's scheme: a MILP picks the integers, and a QP gives the next tangents."""
    n = len(program.cost)
    relaxed = ConvexSolver(program, context).solve(program.cost)
    if relaxed.status is not Status.OPTIMAL:
        found = branch(replace(program, cost=0 * program.cost, squares=None), None)
        if found.x is not None and relaxed.status is Status.UNBOUNDED:
            return MixedSolution(Status.UNBOUNDED)
        return found if found.status is Status.INFEASIBLE else MixedSolution(Status.FAILED, found.x)
    points, best, bound, tried = [relaxed.x], None, program.value(relaxed.x), set()
    choice = start
    for _ in range(TANGENT_ROUNDS):
        if choice is not None:
            fixed = ConvexSolver(with_fixed(program, integer, choice), context).solve(program.cost)
            if fixed.status is Status.OPTIMAL:
                tried.add(np.rint(choice[integer]).astype(int).tobytes())
                points.append(fixed.x)
                best = min([fixed.x] if best is None else [best, fixed.x], key=program.value)
            elif choice is not start:  # a degenerate QP failed, so cut off the MILP's own point
                points.append(choice)
                best = min([choice] if best is None else [best, choice], key=program.value)
        master = branch(_tangents(program, points), None)
        if master.status is Status.INFEASIBLE and (best is None or np.isfinite(cutoff)):
            return replace(master, x=best)
        if master.x is None:
            break
        if master.status is not Status.OPTIMAL:  # a limit ended it, and its point is feasible
            best = min([master.x[:n]] if best is None else [best, master.x[:n]], key=program.value)
            break
        bound, choice = max(bound, master.bound), master.x[:n]
        repeated = np.rint(choice[integer]).astype(int).tobytes() in tried
        value = np.inf if best is None else program.value(best)
        if min(value, cutoff) - bound <= gap + repeated * tolerances.RESIDUAL:
            return MixedSolution(Status.OPTIMAL, best, bound)
        close = best is not None and close_enough(value, bound)
        if repeated or close or context.limits.remaining() <= 0:
            break
    return MixedSolution(Status.FAILED, best, bound)


def _tangents(program: Program, points: list[Array]) -> Program:
    """The linear program in which tangents at these points stand for the squares."""
    epigraph = Epigraph.of(program)
    rows, ceilings = zip(*map(epigraph.tangents, points), strict=True)
    linear = epigraph.linear_program(program)
    return linear.plus_rows(stack_rows(list(rows)), -np.inf, np.concatenate(ceilings))
