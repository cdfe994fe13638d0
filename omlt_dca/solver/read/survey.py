"""List a Pyomo model's active parts, and refuse by name those that dca cannot honour."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import is_
from typing import Any

import pyomo.environ as pyo
from pyomo.core.kernel.block import IBlock
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from omlt_dca.compat.components import aggregated_variables, pair_arguments
from omlt_dca.engine.runtime.limits import UNLIMITED, Limits
from omlt_dca.formulation.record import TreeComponents
from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.read.errors import Unsupported
from omlt_dca.solver.read.pairs import Pair, check_scaling, standard_form
from omlt_dca.solver.read.parts import Parts
from omlt_dca.solver.read.trees import take_trees

_LOGIC = {Disjunct, Disjunction, pyo.SOSConstraint, pyo.LogicalConstraint}
_REMEDIES = {
    "Arc": "Apply TransformationFactory('network.expand_arcs') first",
    "Objective": "Move it out of the Disjunct",
    "Complementarity": "Apply TransformationFactory('mpec.simple_disjunction') first",
}


@dataclass(frozen=True)
class Scope:
    """What holds if `disjunct` is chosen. With None, it is the model's own logic, less its rows."""

    disjunct: Any
    parent: Any  # the disjunct around it, if any
    rows: list[Any]
    disjunctions: list[Any]
    ordered_sets: list[Any]  # SOS
    statements: list[Any]  # logical constraints


@dataclass(frozen=True)
class Survey:
    """`rows` and `pairs` leave out what the blocks' own arrays stand for."""

    objective: Any
    expression: Any  # the objective's, at the time
    sign: int  # multiply the objective by this to minimise it
    blocks: list[NetworkBlock]
    rows: list[Any]
    pairs: list[Pair]
    scopes: list[Scope]  # empty for a model without logic
    # contrib.aggregate_vars replaces variables in rows alone, so these must be tied again.
    aliases: list[tuple[Any, Any]]
    trees: list[TreeComponents]

    def expressions(self) -> list[Any]:
        return [row.expr for row in self.rows] + [pair_arguments(p.component) for p in self.pairs]

    def has_the_objective_of(self, other: "Survey") -> bool:
        return self.expression is other.expression and self.sign == other.sign

    def has_the_parts_of(self, other: "Survey", expressions: list[Any]) -> bool:
        """Whether it has the other's blocks, rows and pairs, with these expressions."""
        return (
            not (self.scopes or self.aliases)
            and self.identity() == other.identity()
            and all(map(is_, self.expressions(), expressions))
        )

    def identity(self) -> tuple[list[Any], ...]:
        """What is equal for two surveys with the same blocks and rows, while both are alive."""
        blocks = [(b.record, b.loose, b.plain_ends, b.bounded_ids()) for b in self.blocks]
        pairs = [(id(pair.component), pair.lower, pair.upper) for pair in self.pairs]
        return blocks, self.trees, pairs, list(map(id, self.rows))


def survey(model: Any, limits: Limits = UNLIMITED) -> Survey:
    _check_kind(model)
    parts, blocks = Parts(model, limits), {}
    for record, block in parts.records.items():
        limits.check()
        blocks[record] = NetworkBlock(block, record, parts)
    trees = [taken for record in parts.records for taken in take_trees(record, parts)]
    parts.write_all()
    _refuse_strangers(parts, {pyo.Objective, Complementarity})
    objectives = parts.listed(pyo.Objective)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:3])
        raise Unsupported(
            f"dca takes one objective, and {names} are active. Deactivate the others."
        )
    scopes = list(_scopes(parts, None, None, blocks)) if any(map(parts.listed, _LOGIC)) else []
    _check_disjuncts(scopes)
    pairs = [standard_form(pair) for pair in parts.pairs.values()]
    check_scaling(model, pairs)
    objective, rows = objectives[0] if objectives else None, parts.listed(pyo.Constraint)
    aliases = aggregated_variables(model)
    expression, sign = (None, 1) if objective is None else (objective.expr, int(objective.sense))
    views = list(blocks.values())
    return Survey(objective, expression, sign, views, rows, pairs, scopes, aliases, trees)


def _scopes(parts: Parts, disjunct: Any, parent: Any, blocks: dict[Any, Any]) -> Iterator[Scope]:
    """This scope and those within it. Their networks, which hold always, join `blocks`."""
    rows = [] if disjunct is None else parts.listed(pyo.Constraint)
    logic = map(parts.listed, (Disjunction, pyo.SOSConstraint, pyo.LogicalConstraint))
    yield Scope(disjunct, parent, rows, *logic)
    for inner in parts.listed(Disjunct):
        inside = Parts(inner, parts.limits)
        for record, block in inside.records.items():
            for end in record.inputs, record.outputs:  # these rows hold only in the disjunct
                inside.write(end.rows)
            if record not in blocks:
                blocks[record] = NetworkBlock(block, record, inside)
        inside.write_all()
        _refuse_strangers(inside, set())
        yield from _scopes(inside, inner, disjunct, blocks)


def _check_kind(model: Any) -> None:
    if isinstance(model, IBlock):
        raise Unsupported(
            "dca cannot read a pyomo.kernel model, and OMLT's blocks cannot join one. "
            "Write the model with pyomo.environ."
        )
    if not model.is_constructed():
        raise Unsupported(f"'{model.name}' is abstract. Solve the result of create_instance().")


def _refuse_strangers(parts: Parts, allowed: set[type]) -> None:
    for kind, found in parts.kinds.items():
        if found and kind not in {pyo.Constraint, *_LOGIC, *allowed}:
            name = next(iter(found.values())).name
            remedy = _REMEDIES.get(kind.__name__, "Transform or deactivate it")
            raise Unsupported(f"dca cannot solve the {kind.__name__} '{name}'. {remedy}.")


def _check_disjuncts(scopes: list[Scope]) -> None:
    """A disjunct whose rows we have not seen must not be open to choose."""
    seen = {id(scope.disjunct) for scope in scopes}
    for disjunction in (each for scope in scopes for each in scope.disjunctions):
        for disjunct in disjunction.disjuncts:
            ruled_out = disjunct.indicator_var.fixed and not disjunct.indicator_var.value
            if id(disjunct) not in seen and not ruled_out:
                raise Unsupported(
                    f"'{disjunction.name}' may choose '{disjunct.name}', which is not an active "
                    "part of the model. Activate it, or fix its indicator_var to False."
                )
