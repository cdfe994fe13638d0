"""List a Pyomo model's active parts, and refuse by name those that dca cannot honour."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity

from omlt_dca.solver.read.blocks import NetworkBlock

_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, Complementarity}
_REMEDIES = {
    "SOSConstraint": "Write it with binary variables, or as Complementarity components",
    "Disjunction": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first",
    "Disjunct": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first",
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first",
}


class Unsupported(IncompatibleModelError, ValueError):
    """The model has a part that dca refuses. The message names it, and the remedy."""


@dataclass(frozen=True)
class Pair:
    """lower <= x <= upper, with g >= 0 at the lower bound, g <= 0 at the upper and 0 between."""

    component: Any
    x: Any
    g: Any
    lower: float
    upper: float


@dataclass(frozen=True)
class Survey:
    """`rows` and `pairs` leave out what the blocks' own arrays stand for."""

    objective: Any
    blocks: list[NetworkBlock]
    rows: list[Any]
    pairs: list[Pair]

    @property
    def sign(self) -> int:
        """Multiply the objective by this to minimise it."""
        return 1 if self.objective is None else int(self.objective.sense)


def survey(model: Any) -> Survey:
    if not model.is_constructed():
        raise Unsupported(f"'{model.name}' is abstract. Solve the result of create_instance().")
    _refuse_strangers(model)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:3])
        raise Unsupported(
            f"dca takes one objective, and {names} are active. Deactivate the others."
        )
    rows, pairs = (
        {id(part): part for part in model.component_data_objects(kind, active=True)}
        for kind in (pyo.Constraint, Complementarity)
    )
    blocks = [
        NetworkBlock(block, rows, pairs)
        for block in model.block_data_objects(active=True)
        if "_dca" in vars(block)
    ]
    return Survey(
        objectives[0] if objectives else None,
        blocks,
        list(rows.values()),
        [_standard_form(pair) for pair in pairs.values()],
    )


def _refuse_strangers(model: Any) -> None:
    for kind in model.collect_ctypes(active=True) - _UNDERSTOOD:
        if issubclass(kind, ActiveComponent):
            for part in model.component_data_objects(kind, active=True):
                remedy = _REMEDIES.get(kind.__name__, "Transform or deactivate it")
                raise Unsupported(f"dca cannot solve the {kind.__name__} '{part.name}'. {remedy}.")


def _standard_form(pair: Any) -> Pair:
    inf = float("inf")
    sides = [pair._canonical_expression(argument) for argument in pair._args]
    for side in sides:
        if len(side) == 2:  # an equality, beside which the other side is free
            return Pair(pair, 0, side[1] - side[0], -inf, inf)
    sides.sort(key=lambda side: (side[0] is None) + (side[2] is None))
    (low, x, high), (g_low, g, g_high) = sides
    if sum(bound is not None for bound in (low, high, g_low, g_high)) != 2:
        raise Unsupported(f"The Complementarity '{pair.name}' must have exactly two finite bounds.")
    if g_low is None and g_high is None:
        return Pair(pair, x, g, pyo.value(low), pyo.value(high))
    x, g = (x - low if high is None else high - x), (g - g_low if g_high is None else g_high - g)
    return Pair(pair, x, g, 0.0, inf)
