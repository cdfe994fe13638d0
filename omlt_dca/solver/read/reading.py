"""Read a Pyomo model into the engine's arrays, and keep the way back beside them."""

from dataclasses import replace
from typing import Any

import numpy as np

from omlt_dca.compat.components import any_fixed
from omlt_dca.engine import tolerances
from omlt_dca.engine.outer.balls import Near
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.runtime.limits import UNLIMITED, Limits
from omlt_dca.formulation.near import is_as_built
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array
from omlt_dca.solver.read.columns import Closed, Columns, Form, Row
from omlt_dca.solver.read.forms import FormReader
from omlt_dca.solver.read.history import ObjectiveSummary, Trust
from omlt_dca.solver.read.logic import LogicReader
from omlt_dca.solver.read.objective import read_objective
from omlt_dca.solver.read.omlt_blocks import OmltBlocks
from omlt_dca.solver.read.pairs import add_pair
from omlt_dca.solver.read.placements import BlockPlacer
from omlt_dca.solver.read.survey import Survey
from omlt_dca.solver.read.trees import TreeReader
from omlt_dca.solver.read.values import PointMap


class Reading:
    """The first placements of `model` are the survey's blocks, in order.

    ``values(z)`` lists the Pyomo variables with their values at a point of the engine.
    """

    def __init__(self, survey: Survey, limits: Limits = UNLIMITED) -> None:
        self.survey, columns = survey, Columns()
        self.columns, self.rows, self.trust = columns, columns.rows, Trust()
        forms = self._forms = FormReader(columns, limits)
        self._live: list[int] = []  # the rows whose numbers may change, by the `Translator`'s word
        unread = {id(row): row for row in survey.rows}
        self.omlt = OmltBlocks(survey, unread, limits)
        blocks = [*survey.blocks, *self.omlt.blocks]
        placer = BlockPlacer(forms, unread, [block.network for block in blocks])
        for block in blocks:
            limits.check()
            placer.place(block)
        self.omlt.derive(columns, placer.placed)
        self.rows += columns.derived_bounds()
        self._n_bounds = len(self.rows)
        # What is read here, or as logic or a pair, is more than one row's numbers.
        self._intricate = any(
            (forms.translator.live, survey.scopes, survey.aliases, self.omlt.pairs)
        )
        self.nears: dict[Any, Near] = {}  # by the constraints that `stay_near` made
        for row in unread.values():
            if is_as_built(row):
                inputs = np.array([forms.input(each) for each in row.body.args])
                self.nears[row] = Near(inputs, replace(row.body.function, radius=row.ub))
            else:
                self._read_row(row)
        for alias in survey.aliases:
            columns.add_row(alias[0], columns.linear(alias, [1, -1], 0), 0, 0)
        for pair in self.omlt.pairs:
            x, g = (forms.form(side, pair.component) for side in (pair.x, pair.g))
            add_pair(columns, pair.component, x, g, pair.lower, pair.upper)
        logic = LogicReader(forms)
        for scope in survey.scopes:
            logic.read(scope)
        self._read_cost()
        trees = TreeReader(survey.trees, columns)
        for row in trees.shared_rows:
            self._read_row(row)
        forms.place()
        if logic.rows.pending:
            logic.rows.resolve(self._assemble(), limits)
        self.model = trees.model(self._assemble())
        self.values = PointMap(self.model, columns, placer.placed, trees, self.omlt)
        self._expressions = [] if self._intricate else survey.expressions()
        forms.translator.forget()
        columns.closed = True

    def update(self, survey: Survey, limits: Limits) -> bool:
        """Read again only what can have changed. A shallow copy that was made before stays valid.

        Returns False, and leaves the reading unusable, if more has changed than bounds and the
        numbers in linear terms.
        """
        columns, forms, earlier = self.columns, self._forms, self.survey
        if self._intricate or not survey.has_the_parts_of(earlier, self._expressions):
            return False
        if any_fixed(forms.variables.values()) or not columns.derived_are_continuous():
            return False
        if not self.omlt.unchanged():
            return False
        bounds, (pattern, weights) = columns.derived_bounds(), self._live_entries()
        if [id(row.owner) for row in bounds] != [id(r.owner) for r in self.rows[: self._n_bounds]]:
            return False
        self.survey, self.rows = survey, bounds + self.rows[len(bounds) :]
        forms.translator.limits = limits
        try:
            for place in self._live:
                row = self.rows[place].owner
                self.rows[place] = Row(row, *forms.row(row))
            if self._cost_is_live or not survey.has_the_objective_of(earlier):
                self._read_cost()
        except Closed:
            return False
        forms.translator.forget()
        new_pattern, new_weights = self._live_entries()
        if new_pattern != pattern:
            return False
        matrix = self.model.signals.matrix if new_weights == weights else None
        self.model = replace(self._assemble(matrix), trees=self.model.trees)
        return True

    def holds_a_like_answer(self) -> bool:
        """Whether the model's values are dca's answer for nearly this objective."""
        blocks = self.survey.blocks
        if not blocks or not self._summary.resembles(blocks[0].record.solved_for):
            return False
        return all(block.was_solved() for block in blocks)

    def note_loaded(self) -> None:
        for block in self.survey.blocks[:1]:
            block.record.solved_for = self._summary

    def start(self) -> Array:
        """The variables' values, NaN where there is none."""
        values = [None if v is None else v.value for v in self.columns.variables]
        start, model = np.array(values, dtype=float), self.model
        start[np.isinf(start)] = np.nan
        for column, (numbers, weights, constant) in self.columns.stand_ins.items():
            known = min(numbers, default=0) >= 0  # it reads no column of a network
            value = start[numbers] @ weights + constant if known else np.nan
            low, high, guarded = model.lower[column], model.upper[column], self.columns.guarded
            if low <= value <= high and (value or not guarded.get(column)):
                start[column] = value
            elif column in guarded and not np.isnan(value):  # so its disjunct is not chosen
                start[column] = np.clip([min(high, 0) - 1, max(low, 0) + 1], low, high) @ [0.4, 0.6]
        return np.where(model.lower == model.upper, model.lower, start)

    def _live_entries(self) -> tuple[list[Any], list[Any]]:
        """The sparsity pattern of the cost and the live rows, and their weights."""
        forms, graph = self._cost + [self.rows[k].form for k in self._live], self._forms.graph
        return [len(graph.nodes), *(form[0] for form in forms)], [form[1] for form in forms]

    def _read_row(self, row: Any) -> None:
        translator = self._forms.translator
        translator.live = False
        self.rows.append(Row(row, *self._forms.row(row)))
        if translator.live:
            self._live.append(len(self.rows) - 1)

    def _read_cost(self) -> None:
        translator, survey = self._forms.translator, self.survey
        translator.live = False
        self._cost: list[Form] = read_objective(self._forms, survey.objective, survey.sign)
        self._cost_is_live, self._summary = translator.live, ObjectiveSummary(self._cost)

    def _assemble(self, matrix: Any = None) -> Model:
        self._forms.translator.limits.check()
        lower, upper, integer = self.columns.domains()
        forms = self._cost + [row.form for row in self.rows]
        matrix = self.columns.matrix(forms) if matrix is None else matrix
        self._forms.translator.limits.check()
        return Model(
            *integral_bounds(lower, upper, integer, tolerances.INTEGER),
            integer,
            tuple(self.columns.placements),
            Affine(matrix, np.array([form[2] for form in forms], dtype=float)),
            len(self._cost) - 1,
            np.array([row.lower for row in self.rows], dtype=float),
            np.array([row.upper for row in self.rows], dtype=float),
        )
