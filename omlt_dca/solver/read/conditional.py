"""Rows that hold only under a condition: those of disjuncts, SOS sets and logical constraints.

A condition is a form `off`, whole and not negative, that is 0 where the row must hold. Then

    form <= upper + M * off,    with M the most by which the form can exceed `upper`.

M comes from the bounds that the rest of the model implies, so the user gives none. Where there is
no such M, the row gets a slack that is complementary to its condition, which needs no bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.implied_bounds import Propagator, propagate
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.runtime.limits import Limits
from omlt_dca.network.bounds import product_bounds
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Box
from omlt_dca.solver.read.columns import Columns, Form, combine
from omlt_dca.solver.read.pairs import add_pair

INF = math.inf
# Beyond this, a MILP solver's tolerance on a binary would undo the row.
LARGEST_M = 1e9
# A range narrower than this is one point, but for rounding.
CRAMPED = 1e-6


class _Conditional(NamedTuple):
    row: int  # its place among the rows, where it stands without bounds until M is known
    lower: float
    upper: float
    off: Form


class ConditionalRows:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.pending: list[_Conditional] = []
        self.choices: list[list[Form]] = []  # lists of conditions, of which one at least is met

    def add(self, owner: Any, form: Form, lower: float, upper: float, off: Form | None) -> None:
        """A row that always holds if `off` is None."""
        if off is not None:
            self.pending.append(_Conditional(len(self.columns.rows), lower, upper, off))
            lower, upper = -INF, INF
        self.columns.add_row(owner, form, lower, upper)

    def resolve(self, model: Model, limits: Limits) -> None:
        """Write the pending rows out. `model` is all that has been read so far."""
        places = [each.row for each in self.pending]
        forms = model.rows.rows(np.array(places))
        sides = np.array([(each.lower, each.upper) for each in self.pending]).T
        box = self._bounds(model, forms, sides, limits)
        self.columns.bounds |= {k: (box[0][k], box[1][k]) for k in self.columns.stand_ins}
        least, most = product_bounds(forms.matrix, *box)
        reaches = zip((least + forms.offset).tolist(), (most + forms.offset).tolist(), strict=True)
        rows = self.columns.rows
        for each, (low, high) in zip(self.pending, reaches, strict=True):
            limits.check()
            owner, form = rows[each.row].owner, rows[each.row].form
            # Even a row that the bounds imply stays, since they may have come from it.
            if each.upper < INF:
                self._at_most(owner, form, each.upper, high - each.upper, each.off)
            if each.lower > -INF:
                self._at_most(owner, combine([form], [-1]), -each.lower, each.lower - low, each.off)
        dropped = set(places)
        rows[:] = [row for place, row in enumerate(rows) if place not in dropped]

    def _at_most(self, owner: Any, form: Form, upper: float, excess: float, off: Form) -> None:
        columns = self.columns
        if excess <= LARGEST_M:
            columns.add_row(owner, combine([form, off], [1, -max(excess, 0)]), -INF, upper)
            return
        slack = [columns.add(0, INF)], [1.0], 0.0
        columns.stand_ins[slack[0][0]] = combine([form], [1], -upper)  # for its start
        columns.add_row(owner, combine([form, slack], [1, -1]), -INF, upper)
        # The condition comes first, so that a huge slack cannot hide it in the rounding of a row.
        add_pair(columns, owner, combine([off], [-1], 1), slack, 0, INF)

    def _bounds(self, model: Model, forms: Affine, sides: Array, limits: Limits) -> Box:
        """Bounds on all the columns that cut off no feasible value of the objective."""
        n, rows = model.n_variables, Propagator(model.rows, model.row_lower, model.row_upper)
        read = forms.matrix.indices[forms.matrix.indices < n]

        def tighten(columns: Box) -> Box:
            limits.check()
            lower, upper = rows.tighten(columns, model.integer)
            known = np.r_[lower, columns[0][n:]], np.r_[upper, columns[1][n:]]
            if self.columns.stand_ins or np.isinf(upper - lower)[read].any():
                self._narrow_by_conditions(known, model, forms, sides)
            return known[0][:n], known[1][:n]

        return propagate(model, tighten)

    def _narrow_by_conditions(self, box: Box, model: Model, forms: Affine, sides: Array) -> None:
        """Narrow the box, in place, by what the rows under each condition allow.

        A variable lies in the hull of its ranges under the conditions of a choice. One that only a
        single condition's rows read may as well keep to its range there when that is not met.
        """
        numbers: dict[int, int] = {}  # of the conditions
        under = np.array([numbers.setdefault(id(each.off), len(numbers)) for each in self.pending])
        # Each condition gets its own copy of the columns that its rows read.
        entries, width = forms.matrix, model.n_columns
        keys = np.repeat(under, np.diff(entries.indptr)) * width + entries.indices
        keys, copies, counts = np.unique(keys, return_inverse=True, return_counts=True)
        conditions, used = np.divmod(keys, width)
        parts = entries.data.copy(), copies, entries.indptr
        matrix = sparse.csr_array(parts, (len(under), len(keys)))
        own = Propagator(Affine(matrix, forms.offset), *sides)
        lower, upper = box[0][used], box[1][used]
        for _ in range(2):  # as far as  z == output  and  output == scaled output
            lower, upper = own.tighten((lower, upper), np.zeros(len(used), dtype=bool))

        uses = np.bincount(model.signals.matrix.indices, minlength=width)
        read = np.concatenate(
            [np.flatnonzero(model.integer), *(p.inputs for p in model.placements)]
        )
        stand_ins = list(self.columns.stand_ins)
        uses[np.setdiff1d(read, stand_ins)] += 1
        uses[model.n_variables :] += 1
        local = (counts == uses[used]) & (lower <= upper)
        # A stand-in needs room, since its function may have no value at the one point left.
        cramped = np.isin(used, stand_ins) & (upper - lower < CRAMPED)
        room = np.where(cramped, np.maximum(abs(lower) / 2, abs(lower) < CRAMPED), 0)
        np.maximum.at(box[0], used[local], (lower - room)[local])
        np.minimum.at(box[1], used[local], (upper + room)[local])

        options = [
            (k, numbers[id(off)])
            for k, choice in enumerate(self.choices)
            if all(id(off) in numbers for off in choice)
            for off in choice
        ]
        choice, condition = np.array(options, dtype=int).reshape(-1, 2).T
        place = np.arange(len(keys))
        of_condition = sparse.csr_array((place + 1, (conditions, place)), (len(numbers), len(keys)))
        option, copy = of_condition[condition].nonzero()
        keys = choice[option].astype(int) * width + used[copy]
        keys, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
        least, most = np.full(len(keys), INF), np.full(len(keys), -INF)
        np.minimum.at(least, group, lower[copy])
        np.maximum.at(most, group, upper[copy])
        everywhere = counts == np.bincount(choice)[keys // width]
        np.maximum.at(box[0], keys[everywhere] % width, least[everywhere])
        np.minimum.at(box[1], keys[everywhere] % width, most[everywhere])
