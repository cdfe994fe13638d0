"""OMLT's two mixed-integer formulations, solved by HiGHS."""

import math
from typing import Any

import highspy
import numpy as np
from omlt.neuralnet import ReluBigMFormulation, ReluPartitionFormulation
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler

from omlt_dca.compare.course import Course
from omlt_dca.compare.rules import NotApplicable
from omlt_dca.solver.read.columns import bounds_of


def big_m(course: Course) -> str:
    return _solve(course, ReluBigMFormulation)


def partition(course: Course) -> str:
    return _solve(course, ReluPartitionFormulation)


def _solve(course: Course, formulation: Any) -> str:
    _check_applies(course)
    model, rules = course.model(formulation), course.rules
    highs = highspy.Highs()
    options = {
        "output_flag": False,
        "threads": rules.threads,
        "time_limit": float(rules.time_limit),
        "random_seed": rules.seed,
        "mip_rel_gap": float(rules.rel_gap or 0),  # its default would stop 1e-4 short
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    columns = _pass_model(highs, model, course.referee.parts.sign)
    highs.cbMipImprovingSolution.subscribe(lambda event: course.offer(event.data_out.mip_solution))
    _follow_bound(highs, course)
    course.start(model, columns)
    highs.run()
    info, status = highs.getInfo(), highs.getModelStatus()
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        course.offer(highs.getSolution().col_value)
    if info.mip_node_count >= 0:  # it is -1 for an LP
        course.bound(info.mip_dual_bound)
    return f"HiGHS says: {highs.modelStatusToString(status)}."


def _check_applies(course: Course) -> None:
    if course.referee.parts.pairs:
        raise NotApplicable("HiGHS cannot hold the model's Complementarity components.")
    for block in course.referee.blocks:
        bounds = block._outlined.scaled_input_bounds
        if bounds is None or not np.isfinite(np.array(list(bounds.values()), dtype=float)).all():
            raise NotApplicable("It needs finite input bounds, given when the network is loaded.")


def _pass_model(highs: Any, model: Any, sign: int) -> list[Any]:
    """Translate before the clock starts, so that HiGHS is not charged for Pyomo's work."""
    try:
        form = LinearStandardFormCompiler().write(model, mixed_form=True, set_sense=None)
    except ValueError as error:
        raise NotApplicable(f"HiGHS needs a linear model: {error}") from error
    program, matrix = highspy.HighsLp(), form.A.tocsc()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_, program.offset_ = form.c.toarray().sum(axis=0), float(np.sum(form.c_offset))
    program.sense_ = highspy.ObjSense(sign)
    program.col_lower_, program.col_upper_ = np.array(list(map(bounds_of, form.columns))).T.copy()
    sides = np.array([row.bound_type for row in form.rows])  # -1 is >=, 0 is == and 1 is <=
    program.row_lower_ = np.where(sides <= 0, form.rhs, -math.inf)
    program.row_upper_ = np.where(sides >= 0, form.rhs, math.inf)
    entries = program.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    program.integrality_ = [highspy.HighsVarType(int(v.is_integer())) for v in form.columns]
    if highs.passModel(program) == highspy.HighsStatus.kError:
        raise NotApplicable("HiGHS refuses the model, as it does when a big-M exceeds 1e15.")
    return list(form.columns)


def _follow_bound(highs: Any, course: Course) -> None:
    """Note the bound each second, since HiGHS can overrun its limit and meet the hard stop."""
    due = 0.0

    def on_poll(event: Any) -> None:
        nonlocal due
        if course.elapsed() >= due and math.isfinite(event.data_out.mip_dual_bound):
            due = course.elapsed() + 1
            course.bound(event.data_out.mip_dual_bound)

    highs.cbMipInterrupt.subscribe(on_poll)
