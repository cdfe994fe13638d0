"""Put the true networks' values into the model, and check every row on them."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from omlt_dca.formulation.layers import values_of
from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.subsolver.scratch import Scratch

# What nonlinear solvers deliver, as a share of the size of a row's terms.
FEASIBLE = 1e-7
# Less than this is rounding in any units, and not worth taking a row apart for.
ROUNDING = 1e-14


def run_forward(view: NetworkBlock) -> None:
    """Set everything behind the block's inputs from them. An edited block is left as it is."""
    if view.loose:
        return
    record = view.record
    _rescale(record.inputs.rows, record.inputs.new)
    with np.errstate(all="ignore"):
        before, after = view.network.trace(record.current_point()[0])
        for source in range(1, len(after)):
            for name, group in record.components(source).variables().items():
                values = values_of(name, before[source], after[source]).tolist()
                for variable, value in zip(group.values(), values, strict=True):
                    if not variable.fixed and math.isfinite(value):
                        variable.set_value(value, skip_validation=True)
    _rescale(record.outputs.rows, record.outputs.new)


def _rescale(rows: Any, variables: Any) -> None:
    for key, row in rows.items() if rows is not None else []:
        if row.active and not variables[key].fixed:
            variable = variables[key]
            # Pyomo's helper would keep a value that is nearly right, and minds the bounds.
            variable.set_value(0.0, skip_validation=True)
            try:
                calculate_variable_from_constraint(variable, row, eps=1e-9)
            except (ValueError, RuntimeError, ArithmeticError):
                continue  # the check of the rows has the last word


def largest_violation(scratch: Scratch) -> float | None:
    """Of any row, bound or integer domain at the current values. None if one is too large."""
    largest = 0.0
    checks = [(v.lb, v, v.ub) for v in scratch.variables]
    checks += [(row.lb, row.body, row.ub) for row in scratch.model.rows.values()]
    for lower, body, upper in checks:
        value = evaluate(body)
        if not math.isfinite(value):
            return None
        missed = max(0.0, (value if lower is None else lower) - value)
        missed = max(missed, value - (value if upper is None else upper))
        if missed > ROUNDING and missed > FEASIBLE * _size(body):
            return None
        largest = max(largest, missed)
    whole = (v.value for v in scratch.variables if not v.is_continuous())
    y, v = scratch.sides()
    if any(abs(value - round(value)) > FEASIBLE for value in whole) or (y * v != 0).any():
        return None
    return largest


def evaluate(expression: Any) -> float:
    """NaN where it has no value."""
    try:
        value = pyo.value(expression, exception=False)
        return math.nan if value is None else float(value)
    except (ValueError, TypeError, ArithmeticError):
        return math.nan


def _size(body: Any) -> float:
    """The sum of a row's terms. They may all be near 0, so its least coefficient counts too."""
    repn = generate_standard_repn(body, quadratic=False)
    terms = [c * v.value for c, v in zip(repn.linear_coefs, repn.linear_vars, strict=True)]
    terms.append(repn.constant)
    if repn.nonlinear_expr is not None:
        terms.append(evaluate(repn.nonlinear_expr))
    return float(sum(map(abs, terms)) + min([1, *map(abs, repn.linear_coefs)]))
