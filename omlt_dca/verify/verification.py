"""Decide a VNN-LIB property: "sat" with a confirmed counterexample, "unsat" only with a proof.

A counterexample must survive the rounding of the file's own float type, so the search maximises
the margin by which a case's conditions hold. A proof is about the network in exact arithmetic.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from onnx import helper
from pyomo.contrib.solver.common.results import TerminationCondition

from omlt_dca._support import progress
from omlt_dca.formulation import ComplementarityReluFormulation
from omlt_dca.importers.onnx.file import read_model
from omlt_dca.importers.onnx.inputs import free_inputs, input_ports
from omlt_dca.importers.onnx.reader import load_onnx
from omlt_dca.network.graph import Array
from omlt_dca.solver.plugin import Dca
from omlt_dca.verify.vnnlib import Condition, read_property

_FIRST_STARTS = 32  # a quick look at every case, before any is given a proof's time
_FIRST_SHARE = 1 / 3  # of the time limit, at most, for that look
_ENOUGH_MARGIN = 1.0  # far above any rounding, and it keeps the search bounded


@dataclass(frozen=True)
class Verdict:
    answer: str  # "sat", "unsat" or "unknown"
    message: str
    inputs: Array | None = None
    outputs: Array | None = None  # onnxruntime's
    interrupted: bool = False


class _Refuted(Exception):
    """Carries a confirmed counterexample's inputs and outputs."""


def verify(
    path: str, property_path: str, outputs: list[str] | None, time_limit: float, **options: Any
) -> Verdict:
    """`options` go to each solve."""
    deadline = time.time() + time_limit
    claim, network = read_property(property_path), load_onnx(path, outputs=outputs)
    sizes = network.network.n_inputs, network.network.n_outputs
    if (claim.n_inputs, claim.n_outputs) != sizes:
        raise ValueError(
            f"{property_path} declares {claim.n_inputs} inputs and {claim.n_outputs} outputs, and "
            f"{path} has {sizes[0]} and {sizes[1]}. Give the property of this network."
        )
    prover = _Prover(network, _input_types(path), dict(enumerate(claim.cases)), options)
    try:
        prover.work(deadline)
    except _Refuted as found:
        return Verdict("sat", "onnxruntime confirms the counterexample.", *found.args)
    except KeyboardInterrupt:
        return Verdict("unknown", "Interrupted.", interrupted=True)
    if not prover.open:
        return Verdict("unsat", f"Each of the {len(claim.cases)} case(s) is proven impossible.")
    return Verdict("unknown", f"{len(prover.open)} of {len(claim.cases)} case(s) {prover.why}")


class _Prover:
    """One model of the network, which takes the conditions of each open case in turn."""

    def __init__(
        self, network: Any, types: list[Any], cases: dict[int, list[Condition]], options: Any
    ) -> None:
        self.network, self.types, self.open, self.options = network, types, cases, options
        self.why = "are undecided. Give it more time with --time-limit."
        self.model = model = pyo.ConcreteModel()
        model.nn = OmltBlock()
        model.nn.build_formulation(ComplementarityReluFormulation(network))
        model.margin = pyo.Var(bounds=(None, _ENOUGH_MARGIN))
        model.widest = pyo.Objective(expr=model.margin, sense=pyo.maximize)
        self.inputs, self.outputs = list(model.nn.inputs.values()), list(model.nn.outputs.values())

    def work(self, deadline: float) -> None:
        """Look at each case, share the time among proofs, then give one proof all that is left."""
        passes = [(self._look, _FIRST_SHARE, True)]
        if self.network.network.piecewise_linear:
            passes += [(self._prove, 1.0, True), (self._prove, 1.0, False)]
        else:
            self.why = "are undecided, and a proof needs a piecewise-linear network."
        for step, share, in_turns in passes:
            end, numbers = time.time() + share * (deadline - time.time()), list(self.open)
            with progress(len(numbers), step.__name__.strip("_"), "case") as bar:
                for done, number in enumerate(numbers):
                    if (left := end - time.time()) <= 0:
                        break
                    seconds = left / (len(numbers) - done) if in_turns else left
                    if not self._pose(self.open[number]) or step(self.open[number], seconds):
                        del self.open[number]
                    bar.update()

    def _pose(self, case: list[Condition]) -> bool:
        """Put the case into the model. False if its box is empty."""
        self.lower, self.upper, rows = _split(case, len(self.inputs))
        for variable, *bounds in zip(self.inputs, self.lower, self.upper, strict=True):
            variable.bounds, variable.value = tuple(map(float, bounds)), None
        self.model.del_component("case")
        self.model.case = pyo.ConstraintList()
        for row in rows:
            self.model.case.add(row.form.at(self.inputs, self.outputs) + self.model.margin <= 0)
        return bool((self.lower <= self.upper).all())

    def _look(self, case: list[Condition], seconds: float) -> bool:
        self.model.margin.unfix()
        self.model.widest.activate()
        self._solve(case, time_limit=seconds, starts=_FIRST_STARTS)
        return False

    def _prove(self, case: list[Condition], seconds: float) -> bool:
        """Strict conditions are relaxed here, which can only make a proof harder."""
        deadline = time.time() + seconds
        self.model.margin.fix(0)
        self.model.widest.deactivate()
        results = self._solve(case, time_limit=seconds, rel_gap=0)
        if results.solution_loader.get_number_of_solutions():
            self._look(case, max(deadline - time.time(), 0))  # from that point, which had no margin
            self.why = (
                "are undecided. One is met on its very edge, but at no point that onnxruntime "
                "confirms in the file's float type."
            )
        return results.termination_condition is TerminationCondition.provenInfeasible

    def _solve(self, case: list[Condition], **options: Any) -> Any:
        quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        results = Dca().solve(self.model, **quiet | self.options | options)
        if results.solution_loader.get_number_of_solutions():
            results.solution_loader.load_solution()
            self._confirm(case)
        if results.termination_condition is TerminationCondition.interrupted:
            raise KeyboardInterrupt
        return results

    def _confirm(self, case: list[Condition]) -> None:
        values = [variable.value or 0.0 for variable in self.inputs]
        point = np.array(list(map(_rounded_inwards, values, self.lower, self.upper, self.types)))
        reading = next(self.network.oracle.readings(point[:, None]))
        inputs, outputs = reading.points[:, 0], reading.outputs[:, 0]
        met = all(each.met_by(each.form.at(inputs, outputs)) for each in case)
        if met and reading.runtime == "onnxruntime" and np.isfinite([*inputs, *outputs]).all():
            raise _Refuted(inputs, outputs)


def _split(case: list[Condition], size: int) -> tuple[Array, Array, list[Condition]]:
    """The box that the conditions on single inputs make, and the other conditions."""
    lower, upper, rows = np.full(size, -np.inf), np.full(size, np.inf), []
    for condition in case:
        ((side, k), weight), *others = condition.form.weights.items()
        bound = -condition.form.constant / weight
        if others or side == "Y" or math.isinf(bound):
            rows.append(condition)
            continue
        if abs(weight) != 1:  # the division rounded, and a proof must not lose that sliver
            bound = math.nextafter(bound, weight * math.inf)
        if weight > 0:
            upper[k] = min(upper[k], bound)
        else:
            lower[k] = max(lower[k], bound)
    return lower, upper, rows


def _input_types(path: str) -> list[Any]:
    """The float type of each element of the inputs."""
    graph = read_model(path).graph
    kinds = [info.type.tensor_type.elem_type for info in free_inputs(graph)]
    pairs = zip(input_ports(graph), kinds, strict=True)
    return [helper.tensor_dtype_to_np_dtype(k).type for port, k in pairs for _ in range(port.size)]


def _rounded_inwards(value: float, lower: float, upper: float, kind: Any) -> float:
    with np.errstate(over="ignore"):
        rounded = kind(min(max(value, lower), upper))
    if not lower <= float(rounded) <= upper:
        rounded = np.nextafter(rounded, kind(math.inf if float(rounded) < lower else -math.inf))
    return float(rounded)
