"""The Pyomo model of a schedule, with one surrogate block an hour, and its local minima."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from omlt_dca import ComplementarityReluFormulation, load_onnx
from omlt_dca.datacenter.polytope import Polytope
from omlt_dca.datacenter.surrogate.stored import Surrogate


class ChargeModel:
    """Minimise the surrogate's `output` over `limits`, plus ``tilt @ loads``.

    Loads are one flat vector, hour after hour. `backgrounds` has an entry for each hour.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        limits: Polytope,
        backgrounds: Sequence[float | None],
        *,
        output: str = "worst_charge",
        tilt: np.ndarray | None = None,
        formulation: Any = ComplementarityReluFormulation,
    ) -> None:
        sites = len(surrogate.sites)
        self.pyomo = m = pyo.ConcreteModel()
        m.hour = OmltBlock(range(len(backgrounds)))
        self.loads: list[Any] = []
        for hour, background in enumerate(backgrounds):
            span, fixed = (
                slice(hour * sites, (hour + 1) * sites),
                [background] * (background is not None),
            )
            network = load_onnx(
                surrogate.model,
                lower=np.array([*limits.lower[span], *fixed]),
                upper=np.array([*limits.upper[span], *fixed]),
                outputs=[output],
            )
            m.hour[hour].build_formulation(formulation(network))
            self.loads += list(m.hour[hour].inputs.values())[:sites]
        limits.impose(m, self.loads)
        charge = sum(block.outputs[0] for block in m.hour.values())
        if tilt is not None:
            charge += sum(float(slope) * load for slope, load in zip(tilt, self.loads, strict=True))
        m.charge = pyo.Objective(expr=charge)
        self.iterates: list[np.ndarray] = []
        self.interrupted = False

    def solve(self, start: np.ndarray | None = None, **options: Any) -> Any:
        if start is not None:
            for load, value in zip(self.loads, start.tolist(), strict=True):
                load.set_value(value, skip_validation=True)
        options.setdefault("callback", self._note)
        results = SolverFactory("dca").solve(
            self.pyomo, raise_exception_on_nonoptimal_result=False, load_solutions=False, **options
        )
        self.interrupted = results.termination_condition == TerminationCondition.interrupted
        return results

    def minima(self, results: Any) -> list[np.ndarray]:
        """The distinct local minima that a solve found, best first."""
        pool = results.solution_loader
        found = [pool.solution(each).get_vars(self.loads) for each in pool.get_solution_ids()]
        return [np.array([values[load] for load in self.loads]) for values in found]

    def _note(self, iteration: Any) -> None:
        self.iterates.append(np.array([iteration.value(load) for load in self.loads]))
