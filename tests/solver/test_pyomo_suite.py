"""Pyomo's own tests for every solver, and for solvers of QPs and with duals, run on dca."""

import inspect
from collections import defaultdict

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers as theirs

from omlt_dca.solver.plugin import ClassicDca, Dca

SUITES = theirs.TestSolvers, theirs.TestLegacySolverInterface, theirs.TestDualSignConvention


def cases():
    """Whatever Pyomo runs on both HiGHS and Ipopt is meant for LP and QP solvers at large."""
    for suite in SUITES:
        solvers = defaultdict(set)
        for expanded in vars(suite).values():
            bound = (
                inspect.getclosurevars(expanded).nonlocals if inspect.isfunction(expanded) else {}
            )
            if "func" in bound:
                solvers[bound["func"]].add(bound["p"].args[0])
        for test, names in solvers.items():
            if names >= {"highs", "ipopt"}:
                yield suite, f"{suite.__name__}.{test.__name__}", test


CASES = list(cases())


def test_the_suite_was_found():
    assert len(CASES) >= 33


@pytest.mark.parametrize(("suite", "name", "test"), CASES, ids=[name for _, name, _ in CASES])
def test_pyomo(suite, name, test, monkeypatch):
    monkeypatch.setattr(theirs, "dual_solvers", [("dca", Dca)])
    monkeypatch.setitem(pyo.SolverFactory._cls, "dca_v2", ClassicDca)
    arguments = [suite(), "dca", Dca, None]
    test(*arguments[: len(inspect.signature(test).parameters)])
