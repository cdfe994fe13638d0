"""A scratch model over the user's own variables, so that their model gains no component."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from omlt_dca.network.graph import Array
from omlt_dca.solver.read.pairs import Pair
from omlt_dca.solver.read.survey import Survey


def _own(view: Any) -> tuple[list[Any], list[Any]]:
    """The rows and the pairs that a block's arrays stand for."""
    rows, pairs = [row for end in view.plain_ends for row in end.rows.values()], []
    for source, size in enumerate(view.network.sizes[1:], 1):
        own = view.record.components(source)
        for key in (own.key(k) for k in range(size) if (source, k) not in view.loose):
            rows += [group[key] for group in (own.affine, own.activation) if group is not None]
            pairs += [] if own.v is None else [(own.y[key], own.v[key])]
    return rows, pairs


class Scratch:
    """The model's rows, with every complementarity as a pair of variables y, v >= 0.

    Its objective is the cost plus  sum(weight / 4 (y + v)^2 - weight / 2 anchor (y - v)),  or in a
    region the cost alone.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        model = self.model = pyo.ConcreteModel()
        self.originals = survey.rows + [row for block in survey.blocks for row in _own(block)[0]]
        model.rows = pyo.ConstraintList()
        self.rows = [model.rows.add(row.expr) for row in self.originals]
        model.sides = pyo.VarList(domain=pyo.NonNegativeReals, initialize=0)
        self.pairs = [pair for block in survey.blocks for pair in _own(block)[1]]
        for pair in survey.pairs:
            self._add_pair(pair)
        self.cost = survey.sign * survey.objective.expr if survey.objective is not None else 0

        indices = range(len(self.pairs))
        model.weight = pyo.Param(indices, mutable=True, initialize=1.0)
        model.pull = pyo.Param(indices, mutable=True, initialize=0.0)
        model.scale = pyo.Param(mutable=True, initialize=1.0)
        penalty = sum(
            model.weight[k] * (y + v) ** 2 - model.pull[k] * (y - v)
            for k, (y, v) in enumerate(self.pairs)
        )
        model.penalised = pyo.Objective(expr=model.scale * (self.cost + penalty))
        model.plain = pyo.Objective(expr=model.scale * self.cost)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

        expressions = [model.penalised.expr, *(row.body for row in model.rows.values())]
        found = [v for e in expressions for v in identify_variables(e, include_fixed=False)]
        self.variables = list({id(variable): variable for variable in found}.values())

    def sides(self) -> tuple[Array, Array]:
        """The current y and v."""
        values = [[side.value or 0.0 for side in pair] for pair in self.pairs]
        y, v = np.reshape(values, (-1, 2)).T
        return y, v

    def penalise(self, weights: Array, anchor: Array) -> None:
        self.model.weight.store_values(dict(enumerate((weights / 4).tolist())))
        self.model.pull.store_values(dict(enumerate((weights / 2 * anchor).tolist())))
        self.model.plain.deactivate()
        self.model.penalised.activate()

    @contextmanager
    def region(self, pattern: Array, relaxed: Array, reach: Array) -> Iterator[None]:
        """Hold v at 0 where the pattern is on and y where it is off, but not on relaxed pairs."""
        model = self.model
        model.penalised.deactivate()
        model.plain.activate()
        model.held = pyo.ConstraintList()
        fixed = []
        for (y, v), on, free, most in zip(self.pairs, pattern, relaxed, reach, strict=True):
            zero = v if on else y
            if free:  # only the direction matters, and nothing else may bound it
                model.held.add(y + v <= float(most))
            elif not zero.fixed and not (zero.lb or 0) > 0:
                fixed.append(zero)
        try:
            for variable in fixed:
                variable.fix(0)
            yield
        finally:
            for variable in fixed:
                variable.unfix()
            model.del_component("held")

    def snapshot(self) -> list[Any]:
        return [variable.value for variable in self.variables]

    def restore(self, values: list[Any]) -> None:
        for variable, value in zip(self.variables, values, strict=True):
            variable.set_value(value, skip_validation=True)

    def _add_pair(self, pair: Pair) -> None:
        """Each finite bound of x is complementary to one part of g = g_lower - g_upper."""
        model, parts = self.model, 0
        for bound, sign in ((pair.lower, 1), (pair.upper, -1)):
            if math.isfinite(bound):
                y, v = model.sides.add(), model.sides.add()
                model.rows.add(y == sign * (pair.x - bound))
                self.pairs.append((y, v))
                parts += sign * v
        model.rows.add(pair.g == parts)
