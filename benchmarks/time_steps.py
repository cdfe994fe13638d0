"""A chain of 24, 96 and 240 time steps, beside Big-M with HiGHS and complementarity with Ipopt."""

import argparse
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.report import publish, table
from examples.training import fit
from omlt_dca import ComplementarityReluFormulation, compare, load_onnx

HORIZONS = 24, 96, 240
PEERS = "dca", "bigm", "ipopt"


@cache
def tanks() -> Any:
    """How the levels of two tanks in series change in a step, learned by 2 x 16 neurons."""
    samples = np.random.default_rng(0).uniform(0, 1, (2000, 3))
    upper, lower = np.sqrt(samples[:, :2].T)
    change = np.stack([0.5 * samples[:, 2] - 0.4 * upper, 0.4 * upper - 0.4 * lower], axis=-1)
    return fit(samples, change, (16, 16))


def chain(source: Any, steps: int, formulation: Any) -> Any:
    """Follow a moving level at the least pumping cost. It is linear, so that HiGHS takes it."""
    network, model = load_onnx(source, lower=0, upper=1), pyo.ConcreteModel()
    model.level = pyo.Var(range(steps + 1), range(2), bounds=(0, 0.8))
    model.miss = pyo.Var(range(steps), domain=pyo.NonNegativeReals)
    model.nn, model.rows, pumping = OmltBlock(range(steps)), pyo.ConstraintList(), 0
    for t, step in model.nn.items():
        step.build_formulation(formulation(network))
        for tank in range(2):
            model.rows.add(step.inputs[tank] == model.level[t, tank])
            model.rows.add(model.level[t + 1, tank] == model.level[t, tank] + step.outputs[tank])
        error = model.level[t + 1, 1] - float(0.4 + 0.25 * np.sin(t / 3))
        model.rows.add(model.miss[t] >= error)
        model.rows.add(model.miss[t] >= -error)
        pumping += float(0.5 + 0.4 * np.cos(t / 2)) * step.inputs[2]
    model.level[0, :].fix(0.2)
    model.cost = pyo.Objective(expr=sum(model.miss.values()) + pumping)
    return model


def by_default(steps: int) -> list[object]:
    """One solve with default options, one after a change of state, and one for the memory."""
    solver, model = SolverFactory("dca"), chain(tanks(), steps, ComplementarityReluFormulation)
    began = time.perf_counter()
    first = solver.solve(model)
    seconds = time.perf_counter() - began
    model.level[0, :].fix(0.25)
    again = solver.solve(model).timing_info.wall_time
    tracemalloc.start()
    solver.solve(chain(tanks(), steps, ComplementarityReluFormulation), starts=8)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    figures = seconds, 1000 * seconds / steps, again, megabytes
    return [steps, f"{first.incumbent_objective:.6f}", *(f"{figure:.3g}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="of solving, for each peer")
    parser.add_argument("--jobs", type=int, default=1, help="how many peers run at once")
    arguments = parser.parse_args()
    SolverFactory("dca").solve(chain(tanks(), 2, ComplementarityReluFormulation))  # imports
    header = ["Steps", "Cost", "Solve, s", "Per step, ms", "Solve again, s", "Model and solve, MB"]
    growth = table(header, [by_default(steps) for steps in HORIZONS])
    print(growth, flush=True)

    def row(case: tuple[int, str]) -> list[object]:
        steps, peer = case
        entry = compare(partial(chain, tanks(), steps), time_limit=arguments.seconds, peers=peer)[
            peer
        ]
        values = [entry.value_at(seconds) for seconds in (1, 4, arguments.seconds)]
        cells = ["none" if value is None else f"{value:.6f}" for value in values]
        return [steps, entry.label, *cells, f"{entry.peak_memory_mb or 0:.0f}"]

    with ThreadPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(row, [(steps, peer) for steps in HORIZONS for peer in PEERS]))
    header = ["Steps", "Solver", "After 1 s", "4 s", f"{arguments.seconds:g} s", "Peak MB"]
    publish("time-steps", f"{growth}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
