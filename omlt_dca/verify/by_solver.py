"""Decide cases one at a time, as Pyomo models for the solver.

A counterexample must survive the rounding of the file's own float type, so the search maximises
the margin by which a case's conditions hold.
"""

import re
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.results import TerminationCondition

from omlt_dca._support import progress
from omlt_dca.formulation import ComplementarityReluFormulation
from omlt_dca.solver.plugin import Dca
from omlt_dca.verify.case import PropertyCase
from omlt_dca.verify.counterexample import Witness
from omlt_dca.verify.settings import PROPERTY

_ON_THE_EDGE = (
    "One is met on its very edge, but at no point that onnxruntime confirms in the file's float "
    "type."
)


class CaseSolver:
    """One model of the network, which takes the conditions of each open case in turn.

    `obstacle` says what, other than time, kept a case from being decided.
    """

    def __init__(self, witness: Witness, options: dict[str, Any]) -> None:
        self.witness, self.options, self.obstacle = witness, options, ""
        self.model = model = pyo.ConcreteModel()
        model.nn = OmltBlock()
        model.nn.build_formulation(ComplementarityReluFormulation(witness.loaded))
        model.margin = pyo.Var(bounds=(None, PROPERTY.enough_margin))
        model.widest = pyo.Objective(expr=model.margin, sense=pyo.maximize)
        self.inputs, self.outputs = list(model.nn.inputs.values()), list(model.nn.outputs.values())

    def decide(
        self, cases: list[PropertyCase], searched: set[PropertyCase], deadline: float
    ) -> None:
        """Search the other cases, share the time among proofs, then give one all that is left.

        Cases that are proven impossible are removed from the list.
        """
        passes = [(self._search, PROPERTY.first_share, True)]
        passes += [(self._prove, 1.0, True), (self._prove, 1.0, False)]
        for step, share, in_turns in passes:
            end = time.time() + share * (deadline - time.time())
            waiting = [case for case in cases if step == self._prove or case not in searched]
            with progress(len(waiting), step.__name__.strip("_"), "case") as bar:
                for done, case in enumerate(waiting):
                    if (left := end - time.time()) <= 0:
                        break
                    self._pose(case)
                    if step(case, left / (len(waiting) - done) if in_turns else left):
                        cases.remove(case)
                    bar.update()

    def _pose(self, case: PropertyCase) -> None:
        for variable, *bounds in zip(self.inputs, case.lower, case.upper, strict=True):
            variable.bounds, variable.value = tuple(map(float, bounds)), None
        self.model.del_component("case")
        self.model.case = pyo.ConstraintList()
        for row in case.rows:
            self.model.case.add(row.form.at(self.inputs, self.outputs) + self.model.margin <= 0)

    def _search(self, case: PropertyCase, seconds: float) -> bool:
        self.model.margin.unfix()
        self.model.widest.activate()
        self._solve(case, time_limit=seconds, starts=PROPERTY.first_starts)
        return False

    def _prove(self, case: PropertyCase, seconds: float) -> bool:
        """Strict conditions are relaxed here, which can only make a proof harder."""
        deadline = time.time() + seconds
        self.model.margin.fix(0)
        self.model.widest.deactivate()
        results = self._solve(case, time_limit=seconds, rel_gap=0, starts=1)
        if results.solution_loader.get_number_of_solutions():
            self._search(case, max(deadline - time.time(), 0))  # that point had no margin
            self.obstacle = _ON_THE_EDGE
        elif found := re.search("The proof is incomplete.*", results.extra_info.message):
            self.obstacle = found[0]
        return results.termination_condition is TerminationCondition.provenInfeasible

    def _solve(self, case: PropertyCase, **options: Any) -> Any:
        quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        results = Dca().solve(self.model, **quiet | self.options | options)
        if results.solution_loader.get_number_of_solutions():
            results.solution_loader.load_solution()
            self.witness.check(case, np.array([each.value or 0.0 for each in self.inputs], float))
        if results.termination_condition is TerminationCondition.interrupted:
            raise KeyboardInterrupt
        return results
