"""What the scheduler makes of its members' reports."""

import numpy as np
import pyomo.environ as pyo
import pytest

from omlt_dca import ComplementarityReluFormulation
from omlt_dca.engine import portfolio
from omlt_dca.engine.heuristics.heuristic import Heuristic, Report
from omlt_dca.engine.local.dca import offer
from tests.support.generated import Draft


def two_valleys():
    """-|x - 0.4| is least at x = 0.9, on a row with large numbers, and locally at x = 0."""
    draft = Draft(np.random.default_rng(0), ComplementarityReluFormulation)
    hidden = np.array([[1.0, 0], [-1, 0], [0, 1]]), np.array([-0.4, 0.4, 0])
    (x, other), (y,) = draft.embed([hidden, (np.array([[-1.0, -1, 1]]), np.zeros(1))], 0.0, 1.0)
    draft.model.rows.add(1000 * (x - other / 2) <= 900)
    draft.model.goal = pyo.Objective(expr=y)
    return draft.model


def solve_with(monkeypatch, turn):
    class Member(Heuristic):
        name = "member"

        def cost(self):
            return 0.0

        def run(self, task, rng, context):
            return turn(lambda *z: offer(self.problem, context, np.array(z)), task, context)

    monkeypatch.setattr(portfolio, "HEURISTICS", [Member])
    pyo.SolverFactory("dca").solve(model := two_valleys())
    return pyo.value(model.goal)


def test_a_point_that_misses_a_large_row_by_a_hair_is_mended(monkeypatch):
    def turn(point, task, context):
        return Report([point(0.0, 0.0), point(0.9 + 5e-9, 0.0)], exhausted=True)

    assert solve_with(monkeypatch, turn) == pytest.approx(-0.5)


@pytest.mark.parametrize(("others", "least"), [("agree", -0.4), ("fail", -0.5)])
def test_searches_that_fail_buy_more_of_them(monkeypatch, others, least):
    def turn(point, task, context):
        context.charge(0.1)
        end = point(0.9 if task.turn == 10 else 0.0, 0.0)
        return Report([end], [np.inf if task.turn and others == "fail" else end.cost])

    assert solve_with(monkeypatch, turn) == pytest.approx(least)
