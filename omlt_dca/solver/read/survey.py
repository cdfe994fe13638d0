"""List a Pyomo model's active parts, and refuse by name those that dca cannot honour."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.kernel.block import IBlock
from pyomo.mpec import Complementarity

from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.pairs import Pair, standard_form
from omlt_dca.solver.read.parts import Parts

_UNDERSTOOD = {pyo.Constraint, pyo.Objective, Complementarity}
_REMEDIES = {
    "SOSConstraint": "Write it with binary variables, or as Complementarity components",
    "Disjunction": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first",
    "Disjunct": "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first",
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first",
}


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
    if isinstance(model, IBlock):
        raise Unsupported(
            "dca cannot read a pyomo.kernel model, and OMLT's blocks cannot join one. "
            "Write the model with pyomo.environ."
        )
    if not model.is_constructed():
        raise Unsupported(f"'{model.name}' is abstract. Solve the result of create_instance().")
    parts = Parts(model)
    blocks = [NetworkBlock(block, record, parts) for record, block in parts.records.items()]
    parts.write_all()
    _refuse_strangers(parts)
    objectives = list(parts.kinds[pyo.Objective].values())
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:3])
        raise Unsupported(
            f"dca takes one objective, and {names} are active. Deactivate the others."
        )
    return Survey(
        objectives[0] if objectives else None,
        blocks,
        list(parts.rows.values()),
        [standard_form(pair) for pair in parts.pairs.values()],
    )


def _refuse_strangers(parts: Parts) -> None:
    for kind, found in parts.kinds.items():
        if found and kind not in _UNDERSTOOD:
            name = next(iter(found.values())).name
            remedy = _REMEDIES.get(kind.__name__, "Transform or deactivate it")
            raise Unsupported(f"dca cannot solve the {kind.__name__} '{name}'. {remedy}.")
