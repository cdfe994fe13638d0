"""The Pyomo model of a schedule, with one surrogate block an hour, and its local minima."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from omlt_dca import ComplementarityReluFormulation, load_onnx
from omlt_dca.datacenter.conditions import Conditions
from omlt_dca.datacenter.limits import Polytope
from omlt_dca.datacenter.surrogate.base import Surrogate
from omlt_dca.datacenter.surrogate.prices.network import hour_to_onnx
from omlt_dca.datacenter.surrogate.prices.surrogate import CAUTION, PriceSurrogate


class ChargeModel:
    """Minimise the surrogate's `output` over `limits`, plus ``tilt @ loads``.

    Loads are one flat vector, hour after hour. With no `conditions` there is one hour. A surrogate
    of the prices gives a block of prices, and the objective multiplies them by the loads. Given a
    `baseline` (hours, sites), that objective is `PriceSurrogate.hourly_risk`.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        limits: Polytope,
        conditions: Conditions | None = None,
        *,
        output: str = "worst_charge",
        baseline: np.ndarray | None = None,
        tilt: np.ndarray | None = None,
        formulation: Any = ComplementarityReluFormulation,
    ) -> None:
        conditions, sites = conditions or Conditions.of(1), len(surrogate.sites)
        self.pyomo = m = pyo.ConcreteModel()
        m.hour = OmltBlock(range(len(conditions)))
        self.loads: list[Any] = []
        charges = []
        for hour, block in m.hour.items():
            now, span = conditions.take([hour]), slice(hour * sites, (hour + 1) * sites)
            box = limits.lower[span], limits.upper[span]
            block.build_formulation(formulation(_network(surrogate, now, *box, output)))
            self.loads += list(block.inputs.values())[:sites]
            if isinstance(surrogate, PriceSurrogate):
                before = None if baseline is None else baseline[[hour]]
                charges.append(_prices_times_loads(block, surrogate, now, before))
            else:
                charges.append(block.outputs[0])
        limits.impose(m, self.loads)
        if tilt is not None:
            charges += [float(slope) * load for slope, load in zip(tilt, self.loads, strict=True)]
        m.charge = pyo.Objective(expr=sum(charges))
        self.iterates: list[np.ndarray] = []
        self.interrupted = False

    def solve(self, start: np.ndarray | None = None, **options: Any) -> Any:
        if start is not None:
            for load, value in zip(self.loads, start.tolist(), strict=True):
                load.set_value(value, skip_validation=True)
        quiet = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
        results = SolverFactory("dca").solve(self.pyomo, callback=self._note, **quiet, **options)
        self.interrupted = results.termination_condition == TerminationCondition.interrupted
        return results

    def minima(self, start: np.ndarray | None = None, **options: Any) -> list[np.ndarray]:
        """Solve, and return the distinct local minima, best first."""
        pool = self.solve(start, **options).solution_loader
        found = [pool.solution(each).get_vars(self.loads) for each in pool.get_solution_ids()]
        return [np.array([values[load] for load in self.loads]) for values in found]

    def _note(self, iteration: Any) -> None:
        self.iterates.append(np.array([iteration.value(load) for load in self.loads]))


def _network(
    surrogate: Surrogate, hour: Conditions, lower: np.ndarray, upper: np.ndarray, output: str
) -> Any:
    if isinstance(surrogate, PriceSurrogate):
        return load_onnx(hour_to_onnx(surrogate.curves(hour)), lower=lower, upper=upper)
    lower, upper = (np.append(side, hour.matrix(surrogate.context)) for side in (lower, upper))
    return load_onnx(surrogate.model, lower=lower, upper=upper, outputs=[output])


def _prices_times_loads(
    block: Any, surrogate: PriceSurrogate, hour: Conditions, baseline: np.ndarray | None
) -> Any:
    loads, prices = list(block.inputs.values()), iter(block.outputs.values())
    members = len(block.outputs) // len(loads)
    charges = [sum(next(prices) * load for load in loads) for _ in range(members)]
    if baseline is None:
        return sum(charges) / members
    before = surrogate.curves(hour).charges(baseline)[0].ravel().tolist()
    block.rise = pyo.Expression(range(members), rule=lambda _, at: charges[at] - before[at])
    block.mean_rise = pyo.Expression(expr=sum(block.rise.values()) / members)
    variance = sum((rise - block.mean_rise) ** 2 for rise in block.rise.values()) / members
    spread = pyo.sqrt(variance + surrogate.smoothing**2) - surrogate.smoothing
    return block.mean_rise + CAUTION * spread
