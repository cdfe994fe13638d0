"""A twin of an awkward model: the same optimum, stated with huge numbers that do not matter.

Slack bounds grow to as much as 1e25, and big-Ms and exact linear penalties to 1e8.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tests.support import awkward, rational
from tests.support.awkward import Case, Verdict


class Twin:
    """`model` states `case`. `habits` names what was done to it."""

    def __init__(self, tame: Case, seed: int) -> None:
        self.rng, self.case, self.habits = np.random.default_rng([seed, 1]), tame, []
        self.model = model = awkward.build(replace(tame, rows=[]))
        model.side = pyo.VarList()
        self.columns = [*model.nn.inputs.values(), *model.nn.outputs.values()]
        rows = list(tame.rows)
        if rows and self.rng.random() < 0.6 and self.penalty(rows[-1]):
            rows.pop()
        for row in rows:
            (self.plain, self.slack, self.big_m, self.big_m)[self.rng.integers(4)](row)
        habits = self.inputs, self.outputs, self.integer, self.fixed_charge, self.epigraph
        for habit in habits:
            if self.rng.random() < 0.4 or (habit == self.epigraph and not self.habits):
                self.habits.append(habit.__name__)
                habit()

    def wide(self) -> float:
        return float(10 ** self.rng.uniform(3, 25))

    def big(self) -> float:
        return float(10 ** self.rng.integers(3, 9))

    def variable(self, lower: Any, upper: Any, domain: Any = pyo.Reals) -> Any:
        variable = self.model.side.add()
        variable.domain, variable.bounds = domain, (lower, upper)
        return variable

    def body(self, weights: np.ndarray) -> Any:
        return sum(w * column for w, column in zip(weights.tolist(), self.columns, strict=True))

    def beyond(self, weights: np.ndarray) -> float:
        """A bound that this combination of the inputs and the outputs cannot reach."""
        return self.wide() * (1 + 1e3 * float(abs(weights) @ self.case.spread))

    def normalised(self, row: rational.Row) -> rational.Row:
        """The same row with a spread near 1, so that M and the price have their usual meaning."""
        factor = 2.0 ** -np.frexp(abs(row[0]) @ self.case.spread)[1]
        return row[0] * factor, *(
            None if side is None else float(side * factor) for side in row[1:]
        )

    def plain(self, row: rational.Row) -> None:
        self.between(self.body(row[0]), *row[1:])

    def slack(self, row: rational.Row) -> None:
        """The row as an equality, with a slack whose other bound is wide."""
        self.habits.append("slack")
        (weights, floor, ceiling), far = row, self.beyond(row[0])
        slack = self.variable(-far if floor is None else 0, far if ceiling is None else 0)
        self.model.rows.add(self.body(weights) - slack == (ceiling if floor is None else floor))

    def big_m(self, row: rational.Row) -> None:
        """A binary could switch the row off, but only by switching on one that cannot hold."""
        self.habits.append("big_m")
        (weights, floor, ceiling), add, big = self.normalised(row), self.model.rows.add, self.big()
        binary, body = self.variable(0, 1, pyo.Binary), self.body(weights)
        on, off = (binary, 1 - binary) if self.rng.random() < 0.5 else (1 - binary, binary)
        add(self.columns[0] >= float(self.case.upper[0]) + 0.5 - big * on)
        if self.rng.random() < 0.3:  # through an equality
            miss = self.variable(None, None)
            add(miss <= big * off)
            add(miss >= -big * off)
            self.between(body + miss, floor, ceiling)
            return
        if floor is not None:
            add(body >= floor - big * off)
        if ceiling is not None:
            add(body <= ceiling + big * off)

    def between(self, body: Any, floor: Any, ceiling: Any) -> None:
        self.model.rows.add((floor, body, ceiling))

    def penalty(self, row: rational.Row) -> bool:
        """Price the last row in place of keeping it, if that leaves the optimum as it is."""
        (weights, floor, ceiling), price = self.normalised(row), self.big()
        tame = self.case
        priced = replace(tame, rows=tame.rows[:-1], penalty=((weights, floor, ceiling), price))
        if tame.optimum is None or priced.optimum != tame.optimum:
            return False
        self.case, body = priced, self.body(weights)
        self.habits.append("penalty")
        upper = self.wide() if self.rng.random() < 0.3 else None
        short, over = self.variable(0, upper), self.variable(0, upper)
        if floor is None or ceiling is None or self.rng.random() < 0.5:
            self.between(body + short - over, floor, ceiling)
            self.model.cost.expr += price * (short + over)
        else:  # one variable for the absolute value
            over.setlb(None)
            self.model.rows.add(over >= body - floor)
            self.model.rows.add(over >= floor - body)
            self.model.cost.expr += price * over
        return True

    def inputs(self) -> None:
        """The box becomes rows, on the input or on a copy of it."""
        for x in self.model.nn.inputs.values():
            held = x if self.rng.random() < 0.5 else self.variable(-self.wide(), self.wide())
            self.model.rows.add((x.lb, held, x.ub))
            if held is not x:
                self.model.rows.add(held == x)
            x.bounds = -self.wide(), self.wide()

    def outputs(self) -> None:
        for k, y in self.model.nn.outputs.items():
            picked = np.arange(len(self.columns)) == len(self.case.lower) + k
            y.bounds = -self.beyond(picked), self.beyond(picked)

    def integer(self) -> None:
        """A count that lies above an input, and one that costs something and is best at 0."""
        above, spare = (self.variable(-self.wide(), self.wide(), pyo.Integers) for _ in range(2))
        self.model.rows.add(above >= 3 * self.columns[0])
        self.model.first_input_cap.expr = above / 3
        self.model.rows.add(spare >= -0.5)
        self.charge(1e6 * self.case.slack * spare)

    def fixed_charge(self) -> None:
        """An option that is not worth its price, on a quantity that only a big-M bounds."""
        used, amount = self.variable(0, 1, pyo.Binary), self.variable(0, None)
        self.model.rows.add(amount <= self.big() * used)
        self.model.rows.add(amount >= self.columns[0] - 2)
        self.charge(self.big() * used)

    def charge(self, term: Any) -> None:
        self.model.cost.expr += term
        self.model.integer_cost.expr += term

    def epigraph(self) -> None:
        """The objective is a variable with wide bounds."""
        far, expression = self.beyond(self.case.cost), self.model.cost.expr
        total = self.variable(-far, far)
        self.model.rows.add(total >= expression if self.rng.random() < 0.5 else total == expression)
        self.model.cost.expr = total


def verdicts(seed: int) -> tuple[str, str, bool]:
    """On the tame model, on its twin, and whether the twin has reached the tame model's answer."""
    case, mode = awkward.draw(seed), awkward.mode_of(seed)
    twin = Twin(case, seed)
    tame = awkward.judge(case, awkward.build(case), mode)
    wild = awkward.judge(twin.case, twin.model, mode)
    return tame.words, wild.words, _as_good(wild, tame, case)


def _as_good(twin: Verdict, tame: Verdict, case: Case) -> bool:
    """The tame model may gain from the rows' tolerance, and its twin need not do the same."""
    if case.optimum is None:
        return tame.words != "proven infeasible" or twin.words == tame.words
    if tame.objective is None or tame.words == "feasible":  # it has stopped short of an answer
        return True
    if twin.objective is None:
        return False
    return twin.objective <= max(tame.objective, case.optimum) + case.slack + awkward.ROUNDING
