"""Our own two entries."""

from typing import Any

import omlt_dca.solver.run  # noqa: F401  (no peer's clock includes its imports)
from omlt_dca.compare.course import Course
from omlt_dca.formulation import ComplementarityReluFormulation
from omlt_dca.solver.plugin import Dca

_ENDLESS = 10**9  # starts or iterations: only the time limit ends the solve


def search(course: Course) -> str:
    gap = course.rules.rel_gap
    return _solve(course, **({"starts": _ENDLESS} if gap is None else {"rel_gap": gap}))


def paper(course: Course) -> str:
    return _solve(course, method="paper", iteration_limit=_ENDLESS)


def _solve(course: Course, **options: Any) -> str:
    model, rules = course.model(ComplementarityReluFormulation), course.rules
    decisions = course.referee.counterparts(model)
    course.start(model, decisions)
    results = Dca().solve(
        model,
        time_limit=rules.time_limit,
        threads=rules.threads,
        seed=rules.seed,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **options,
    )
    if results.solution_loader.get_number_of_solutions():
        values = results.solution_loader.get_vars(decisions)
        course.offer([values[variable] for variable in decisions], results.extra_info.progress)
    course.bound(results.objective_bound)
    return str(results.extra_info.message)
