"""Large tanh networks: one start beside OMLT's formulations with Ipopt, and a million weights.

Every time includes building the model. Each row runs in a process of its own.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt.neuralnet import FullSpaceSmoothNNFormulation, ReducedSpaceSmoothNNFormulation

from benchmarks.memory import peak_megabytes
from benchmarks.report import publish, table
from omlt_dca import ComplementarityReluFormulation
from tests.models import dense
from tests.support.generated import definition
from tests.support.problems import box_model

ONE_START = [10, 128, 128, 128, 128, 1]
MILLIONS = [20, 580, 580, 580, 580, 1], [500, 800, 800, 1]
PEERS = {
    "OMLT full space + Ipopt": FullSpaceSmoothNNFormulation,
    "OMLT reduced space + Ipopt": ReducedSpaceSmoothNNFormulation,
}


def run(sizes: list[int], route: str, options: dict[str, Any]) -> list[object]:
    """Minimise the output from the middle of the box, with the inputs adding up to 1."""
    pyo.SolverFactory("dca").solve(_model([2, 2, 1], ComplementarityReluFormulation))  # imports
    began = time.perf_counter()
    model = _model(sizes, PEERS.get(route, ComplementarityReluFormulation))
    results = pyo.SolverFactory("ipopt" if route in PEERS else "dca").solve(model, options=options)
    seconds, peak = time.perf_counter() - began, peak_megabytes()
    shape, status = "-".join(map(str, sizes)), results.solver.termination_condition
    return [shape, route, f"{pyo.value(model.cost):.6f}", status, f"{seconds:.2f}", round(peak)]


def _model(sizes: list[int], formulation: Any) -> Any:
    network = definition(dense(sizes), -1, 1)
    for layer in list(network.layers)[1:-1]:
        layer.activation = "tanh"
    model = box_model(network, 1.0, formulation=formulation)
    model.nn.inputs.set_values(dict(enumerate(np.full(sizes[0], 1 / sizes[0]))))
    return model


def main() -> None:
    cases: list[tuple[Any, ...]] = [(ONE_START, "dca, one start", {"starts": 1})]
    cases += [(ONE_START, peer, {"max_wall_time": 30}) for peer in PEERS]
    cases += [(sizes, "dca", {}) for sizes in (ONE_START, *MILLIONS)]
    rows = []
    for case in cases:
        with ProcessPoolExecutor(1) as pool:
            rows.append(pool.submit(run, *case).result())
    header = ["Network", "Route", "Objective", "Status", "Seconds", "Peak MB"]
    publish("smooth-networks", table(header, rows))


if __name__ == "__main__":
    main()
