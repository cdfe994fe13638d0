"""The engine's entry point: reduce a model, solve what is left, and pass the result by the gate."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.attempt import Drifted, Prepare
from omlt_dca.engine.attempts import OnIteration, solve_in_good_units
from omlt_dca.engine.gate import Result, admit
from omlt_dca.engine.kept import Kept
from omlt_dca.engine.local import paper
from omlt_dca.engine.local.host_rows import Contradiction
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.problem.problem import prepare
from omlt_dca.engine.problem.start import simulated_start
from omlt_dca.engine.problem.verification import checked
from omlt_dca.engine.reductions.components import split_components
from omlt_dca.engine.reductions.cuts import trim_trees
from omlt_dca.engine.reductions.idle import drop_idle_parts
from omlt_dca.engine.reductions.monotone import MonotoneReduction, without_monotone_ends
from omlt_dca.engine.reductions.reduction import Reduction
from omlt_dca.engine.reductions.stacking import regroup
from omlt_dca.engine.reductions.tables import tabulate
from omlt_dca.engine.reductions.variables import fold_constants, merge_copies
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Grade, Step
from omlt_dca.engine.runtime.incumbents import Answer
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.network.graph import Array

Reducer = Callable[[Model], Reduction | list[Reduction] | None]


def solve(
    model: Model,
    start: Array,
    options: Options,
    context: Context,
    on_iteration: Callable[[Step], bool] = lambda iteration: False,
    kept: Kept | None = None,
) -> Result:
    """`start` is NaN where the user gave no value. A true result of `on_iteration` stops it.

    With `kept`, a continuous model only descends from the start, if an optimum lies near it.
    """
    numbers = count(1)
    limit = options.iteration_limit or (paper.ITERATIONS if options.method == "paper" else None)

    def count_iteration(iteration: Step) -> None:
        if on_iteration(iteration):
            raise Stop(Reason.CALLBACK)
        if next(numbers) == limit:
            raise Stop(Reason.ITERATION_LIMIT)

    def monotone(model: Model) -> Reduction | None:
        # The user's rho and tolerance are in the objective's units, which must then stay.
        return without_monotone_ends(model, keep_cost=bool(options.rho or options.tolerance))

    options = replace(options, exact=not (model.placements or model.trees))
    early = merge_copies, drop_idle_parts, trim_trees, monotone, regroup, fold_constants, tabulate
    # An input that no tree tests shows as idle only once its block's linear layer is gone.
    late = drop_idle_parts, fold_constants, split_components, monotone
    plan = _Plan([*early, *late], options, context, count_iteration)
    if options.method == "paper":  # its iterates depend on every variable and neuron
        plan = replace(
            plan, reducers=[trim_trees, monotone], prepare=partial(prepare, every_neuron=True)
        )
    # A point outside a function's domain gives NaN, which only rules that point out.
    with single_threaded(), np.errstate(all="ignore"):
        with context.log.phase("prepare"):  # the start comes first, however short the limit
            given = simulated_start(model, start)
        start = given.z if given and options.method == "auto" else start
        if kept and _may_only_descend(model, start, options):
            follow = replace(options, method="follow")
            quick = _Plan([merge_copies, monotone], follow, context, count_iteration, kept.prepare)
            with suppress(Drifted):
                return admit(model, quick.solve(model, start), given, None)
        return admit(model, plan.solve(model, start), given, options.rel_gap)


def price(model: Model, answer: Answer, options: Options) -> Answer | None:
    """The answer with the multipliers of the model as written, which the reductions do not keep."""
    options = Options(method="certify", subsolver=options.subsolver)
    with single_threaded(), np.errstate(all="ignore"):
        found = _Plan([trim_trees, regroup], options, Context()).solve(model, answer.z)
    return next((each for each in found.answers if each.multipliers is not None), None)


def _may_only_descend(model: Model, start: Array, options: Options) -> bool:
    plain = options.method == "auto" and options.starts is None and options.rel_gap is None
    continuous = bool(model.placements) and not model.is_discrete
    return plain and continuous and not np.isnan(start).any()


@dataclass(frozen=True)
class _Plan:
    """How to solve a model: by these reducers in turn, and then by attempts at what is left."""

    reducers: Sequence[Reducer]
    options: Options
    context: Context
    on_iteration: OnIteration = lambda iteration: None
    prepare: Prepare = prepare

    def solve(self, model: Model, start: Array) -> Result:
        """Apply the first reducer, solve with the others, and undo it."""
        context, rest = self.context, replace(self, reducers=self.reducers[1:])
        if not self.reducers or context.limits.remaining() <= 0:
            return solve_in_good_units(
                model, start, self.options, context, self.on_iteration, self.prepare
            )
        with context.log.phase("prepare"):
            reduced = self.reducers[0](model)
        if isinstance(reduced, list) and reduced:
            return rest._solve_parts(reduced, start)
        if isinstance(reduced, Reduction):
            result = rest._solve_reduced(reduced, start)
            # A logit may fall without end, where its probability only nears 0.
            bounded = isinstance(reduced, MonotoneReduction) and reduced.is_bounded
            if not (bounded and result.stop.reason is Reason.UNBOUNDED):
                return result
        return rest.solve(model, start)

    def _solve_reduced(self, reduction: Reduction, start: Array, gated: bool = False) -> Result:
        """Solve the reduction's model, and restate the result for the model that it stands for."""
        model, objective, options = reduction.model, reduction.objective, self.options

        def restate(step: Step) -> None:
            self.on_iteration(step.restated(objective(step.cost), reduction.point))

        if isinstance(reduction, MonotoneReduction) and reduction.cost and options.rel_gap:
            options = replace(options, rel_gap=0.0)  # a relative gap does not carry over
        start = reduction.start(start)
        found = replace(self, options=options, on_iteration=restate).solve(model, start)
        found = admit(model, found, checked(model, start), options.rel_gap) if gated else found
        stop = found.stop
        if isinstance(stop, Contradiction) and reduction.rows is not None:
            row = int(reduction.rows[stop.row])
            stop = Contradiction(row) if row >= 0 else Stop(Reason.INFEASIBLE)
        answers = [
            replace(each, z=reduction.point(each.z), objective=objective(each.objective))
            for each in found.answers
        ]
        progress = [(clock, objective(value)) for clock, value in found.progress]
        closed = found.gap_closed or (bool(answers) and bool(options.rel_gap == 0))
        return Result(stop, answers, objective(found.bound), closed, progress)

    def _solve_parts(self, parts: list[Reduction], start: Array) -> Result:
        """Solve independent parts in turn. The other minima are those of the last and largest."""
        done = Answer(np.zeros(len(start)), 0.0, grade=Grade.STRONGLY_STATIONARY)
        bound, closed, options = 0.0, True, self.options
        answers, stops = list[Answer](), list[Stop]()
        # Gaps add up, and objectives may cancel.
        own = replace(options, rel_gap=options.rel_gap and options.rel_gap / len(parts))

        def add_the_rest(done: Answer, step: Step) -> None:
            self.on_iteration(step.restated(step.cost + done.objective, partial(np.add, done.z)))

        for number, part in enumerate(parts):
            before, ended = done, next((s for s in stops if s.from_outside), None)
            share = self.context.share(0 if ended else 1 / (len(parts) - number))
            plan = replace(
                self, options=own, context=share, on_iteration=partial(add_the_rest, done)
            )
            found = plan._solve_reduced(part, start, gated=True)  # so each part keeps its start
            if not found.answers and found.stop.reason is not Reason.UNBOUNDED:
                return Result(ended or found.stop)
            answers = [_joined(before, each) for each in found.answers or [before]]
            done, bound, closed = answers[0], bound + found.bound, closed and found.gap_closed
            stops += [found.stop] * (found.stop.reason is not Reason.FINISHED)
        gap = tolerances.allowed_gap(done.objective, options.rel_gap, np.inf)
        if closed and options.rel_gap and done.objective - bound > gap:
            return replace(self, options=replace(options, rel_gap=0.0))._solve_parts(parts, done.z)
        stop = max(
            stops, key=lambda s: (s.reason is Reason.UNBOUNDED, s.from_outside), default=None
        )
        progress = [(clock, value + before.objective) for clock, value in found.progress]
        return Result(stop or Stop(Reason.FINISHED), answers, bound, closed, progress)


def _joined(one: Answer, other: Answer) -> Answer:
    grade = min(one.grade, other.grade)
    return Answer(one.z + other.z, one.objective + other.objective, grade=grade)
