"""What the manual promises of a feasible point, checked on the Pyomo model in exact arithmetic."""

from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn


def keeps_the_promise(model: Any) -> bool:
    """Whether the loaded values meet the bounds, the domains and the model's own linear rows."""
    for variable in [
        *model.component_data_objects(pyo.Var, descend_into=False),
        *model.nn.inputs.values(),
    ]:
        value, (lower, upper) = variable.value, variable.bounds
        if value is None:
            continue
        if (lower is not None and value < lower) or (upper is not None and value > upper):
            return False
        if variable.is_integer() and value != round(value):
            return False
    rows = model.component_data_objects(pyo.Constraint, active=True, descend_into=False)
    return all(map(_holds, rows))


def _holds(row: Any) -> bool:
    repn = generate_standard_repn(row.body)
    total, allowed = Fraction(repn.constant), 1e-7 + 1e-15 * abs(repn.constant)
    for weight, variable in zip(repn.linear_coefs, repn.linear_vars, strict=True):
        total += Fraction(weight) * Fraction(variable.value)
        allowed += (1e-15 if variable.is_integer() else 1e-9) * abs(weight * variable.value)
    above = row.lb is None or total >= Fraction(row.lb) - Fraction(allowed)
    return above and (row.ub is None or total <= Fraction(row.ub) + Fraction(allowed))
