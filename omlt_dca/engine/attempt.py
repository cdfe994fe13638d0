"""One attempt at a model: presolve it, scale it, search, and prove if that was asked for.

Most models need one attempt. Another follows if the incumbent shows that the units were wrong.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.local.descent import finish
from omlt_dca.engine.local.host_rows import reject_contradictions
from omlt_dca.engine.local.paper import solve_as_published
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.options import Options
from omlt_dca.engine.portfolio import search
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.penalties import bound_absolute_values, lift_residuals
from omlt_dca.engine.problem.presolve import presolve
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.rescaling import better_scale
from omlt_dca.engine.problem.scaling import ScaleHint
from omlt_dca.engine.problem.settings import HORIZON
from omlt_dca.engine.problem.verification import Verifier
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate, Grade, Remark
from omlt_dca.engine.runtime.incumbents import Answer, Incumbent, IncumbentPool
from omlt_dca.engine.runtime.limits import Limits, Reason, Stop
from omlt_dca.network.graph import Array

Prepare = Callable[[Model, Array, ScaleHint, Limits], Problem]

# After rescaling, points that cost this many units more than the incumbent may be cut off.
CUTOFF = 10.0
# A re-solve whose local optimum has moved further than this, in the scaled mean, searches afresh.
DRIFT = 0.2


class Drifted(Exception):
    """The method "follow" has found no local optimum near its start."""


class _WrongScale(Stop):
    """Ends an attempt early, since another in better units is to follow."""

    def __init__(self) -> None:
        super().__init__(Reason.FINISHED)


class Attempt:
    """One scaling of the model, with its own incumbents. `hint` says how to scale it.

    `start` is in the user's units. With `may_abort`, it ends once its units prove wrong.
    """

    def __init__(
        self,
        model: Model,
        start: Array,
        options: Options,
        hint: ScaleHint,
        may_abort: bool,
        limits: Limits,
        prepare: Prepare,
    ) -> None:
        self.model, self.options, self.hint, self.may_abort = model, options, hint, may_abort
        limits.check()
        bounded, shares = model, None
        if hint.reach is not None:
            bounded, shares = bound_absolute_values(model, np.flatnonzero(np.isfinite(hint.reach)))
        presolved = presolve(lift_residuals(bounded, hint.lifted), hint.cutoff)
        if len(hint.lifted):
            start = np.r_[start, model.residuals(model.columns(start))[hint.lifted]]
        problem = prepare(presolved, start, hint, limits)
        self.problem = replace(problem, subsolver=options.subsolver, check=limits.check)
        if model.n_residuals and not hint.proof_due and _has_open_inputs(problem):
            self.options = replace(options, rel_gap=None)  # a cut-off will bound the inputs first
        self.start = self.problem.units.scaled(start)
        self.verifier = Verifier(
            model, presolved, self.problem, shares, options.method == "certify"
        )
        self.pool = IncumbentPool(self.verifier)
        self.stop = Stop(Reason.FINISHED)
        self.remarks: list[Remark] = []
        self._judged: tuple[Incumbent | None, ScaleHint | None] | None = None

    def run(self, context: Context) -> None:
        try:
            _run_stages(self.problem, self.options, self.start, context, self.pool)
        except Stop as early:
            self.stop = early.with_traceback(None)
        except KeyboardInterrupt:
            self.stop = Stop(Reason.INTERRUPTED)

    def consider(self, candidate: Candidate) -> None:
        """Offer a point to the pool. The end of a descent is a fair place to judge the units."""
        self.pool.consider(candidate)
        if self.options.method == "follow" and abs(candidate.z - self.start).mean() > DRIFT:
            raise Drifted
        if not self.may_abort or candidate.grade is Grade.FEASIBLE:
            return
        judged = self._evidence()
        if judged and judged.candidate is candidate and (self.rescaled() or self.out_of_range):
            raise _WrongScale

    @property
    def aborted(self) -> bool:
        return isinstance(self.stop, _WrongScale)

    @property
    def verdict(self) -> bool:
        """Whether it has shown that the model itself is infeasible or unbounded."""
        if self.stop.reason is Reason.UNBOUNDED:
            # An LP has a ray. A curve may turn anywhere, so it is followed until bounds mean none.
            far = abs(self.pool.best.z).max() >= tolerances.INFINITE_BOUND if self.pool.best else 0
            return not self.problem.relaxed and bool(far or not self.problem.curved)
        if self.stop.reason is not Reason.INFEASIBLE or self.pool.best:
            return False
        if self.hint.reach is None:
            return bool(np.isinf(self.hint.cutoff))
        # Units that were narrowed around one point may hide a variable from the solvers.
        entries = self.problem.model.rows.matrix[:, np.flatnonzero(np.isfinite(self.hint.reach))]
        return np.isinf(self.hint.cutoff) and bool((abs(entries.data) * HORIZON > 1).all())

    @property
    def objective(self) -> float:
        """The best objective, in the user's units: inf with no point, and -inf if unbounded."""
        if self.verdict and self.stop.reason is Reason.UNBOUNDED:
            return -np.inf
        return self.pool.best.objective if self.pool.best else np.inf

    @property
    def point(self) -> Array | None:
        """Where the next attempt should start."""
        return judged.z if (judged := self._evidence()) else None

    @property
    def out_of_range(self) -> bool:
        """Whether the search ran past bounds that `problem` leaves out for being too far."""
        judged = self._evidence()
        if judged and judged is not self.pool.best and (abs(judged.candidate.z) > HORIZON).any():
            return self.problem.relaxed
        return self.problem.relaxed and self.stop.reason is Reason.UNBOUNDED

    def rescaled(self) -> ScaleHint | None:
        """The hint for another attempt, if the units are wrong where the search has led."""
        judged = self._evidence()
        if self._judged is None or self._judged[0] is not judged:
            self._judged = judged, self._judge(judged)
        return self._judged[1]

    def answers(self) -> list[Answer]:
        """The best point, then the other minima. In wrong units a certificate means nothing."""
        answers: list[Answer] = [
            found for found in self.pool.answers() if found.objective <= self.hint.cutoff
        ]
        if self._sound():
            return answers
        return [Answer(found.z, found.objective, found.violation) for found in answers[:1]]

    def proof(self) -> tuple[float, bool]:
        """The proven bound on the objective, and whether it closes the gap in the user's units."""
        pool, units = self.pool, self.problem.units
        if pool.best is None or not self._sound():
            return (units.objective(pool.bound) if pool.best is None else -np.inf), False
        if pool.bound > pool.cost + tolerances.CONTRADICTION * (1 + abs(pool.cost)):
            return -np.inf, False  # a checked point lies below the bound, which is therefore wrong
        objective = pool.best.objective
        bound = objective if pool.bound >= pool.cost else units.objective(pool.bound)
        allowed = tolerances.allowed_gap(objective, self.options.rel_gap, cost_unit=np.inf)
        return bound, pool.gap_closed and objective - bound <= allowed

    def _sound(self) -> bool:
        """Whether the scaling suits the best point, so that scaled tolerances are meaningful."""
        best = self.pool.best
        return best is None or not (
            self.rescaled() if best is self._evidence() else self._judge(best)
        )

    def _judge(self, answer: Incumbent | None) -> ScaleHint | None:
        """A hint for better units around this point, or None if the present ones suit it."""
        model, problem, old = self.model, self.problem, self.hint
        if answer is None:  # with no point to go by, 0 can still expose a variable's wide bounds
            origin = problem.clip(problem.units.scaled(np.zeros(len(self.start))))
            hint = better_scale(model, problem, old, Candidate(origin, np.inf), failed=True)
            return hint and replace(hint, cost_unit=old.cost_unit, lifted=old.lifted)
        failed = answer is not self.pool.best
        hint = better_scale(model, problem, old, answer.candidate, failed=failed)
        if hint is None or self.pool.best is None:
            return hint
        return replace(hint, cutoff=self.pool.best.objective + CUTOFF * hint.cost_unit)

    def _evidence(self) -> Incumbent | None:
        """The best point, or a clearly better one that failed the check in the user's units."""
        best, rejected = self.pool.best, self.verifier.rejected
        if rejected and rejected.candidate.cost < self.pool.cost - tolerances.RESIDUAL:
            return rejected
        return best


def _has_open_inputs(problem: Problem) -> bool:
    """Whether a network has an input whose bounds are far or missing."""
    widths = problem.box[1] - problem.box[0]
    placements = problem.model.placements
    return problem.narrowed or any(np.isinf(widths[p.inputs]).any() for p in placements)


def _run_stages(
    problem: Problem, options: Options, start: Array, context: Context, pool: IncumbentPool
) -> None:
    """Check for plain infeasibility, then search or prove. Results go to `pool`."""
    context.limits.check()
    if options.method == "follow":
        with context.log.phase("regions"):
            finish(problem, problem.clip(start), options, context)
        if pool.best is None or pool.best.grade is Grade.FEASIBLE:
            raise Drifted
        return
    with context.log.phase("prepare"):
        reject_contradictions(problem, context)
    model = problem.model
    method = _paper if options.method == "paper" else search
    if options.method == "certify":
        finish(problem, start, options, context)
    elif not (model.placements or model.trees or model.integer.any()):
        _solve_convex(problem, context, pool)
    elif options.rel_gap is not None or options.exact:
        from omlt_dca.engine.proof.stages import prove  # most solves need not wait for it to load

        prove(problem, options, context, pool, lambda own, c: method(problem, own, start, c, pool))
    else:
        method(problem, options, start, context, pool)


def _solve_convex(problem: Problem, context: Context, pool: IncumbentPool) -> None:
    """A model without predictors or integers is one convex program, and its optimum is global."""
    if len(z := problem.working[0]):
        found = walk(problem, z, context)
    elif found := offer(problem, context, z):
        multipliers = np.zeros(len(problem.model.row_lower))
        found = replace(found, grade=Grade.STRONGLY_STATIONARY, multipliers=multipliers, reduced=z)
        context.log.record(found)
    if found and found.certified:
        pool.raise_bound(found.cost, gap_closed=True)


def _paper(
    problem: Problem, options: Options, start: Array, context: Context, pool: IncumbentPool
) -> None:
    """The paper has no integers or trees. They are held while DCA runs, and searched afterwards."""
    solve_as_published(problem, options, start, context, pool)
    if problem.model.is_discrete:
        search(problem, options, start, context, pool)
