"""What many blocks of one network cost to build, to read, and to load an answer into."""

import multiprocessing
import time

import numpy as np
import psutil
import pyomo.environ as pyo
from omlt import OmltBlock
from pyomo.common.gc_manager import PauseGC

from benchmarks.report import publish, table
from omlt_dca import ComplementarityReluFormulation
from omlt_dca.solver.loader import Loader
from omlt_dca.solver.outcome import Point
from omlt_dca.solver.read.reading import Reading
from omlt_dca.solver.read.survey import survey
from tests.support.generated import definition
from tests.support.problems import random_layers

COUNTS = 20, 2000, 20_000


def measure(count: int) -> list[object]:
    """Each block is a 3-10-10-1 network with two inputs fixed. One row couples the third."""
    network = definition(random_layers([3, 10, 10, 1]), 0, 1)
    model = pyo.ConcreteModel()
    model.nn = OmltBlock(range(count))
    blocks, memory = list(model.nn.values()), psutil.Process().memory_info().rss
    clock = [time.process_time()]
    for block in blocks:
        block.build_formulation(ComplementarityReluFormulation(network))
        block.inputs[0].fix(0.2)
        block.inputs[1].fix(0.7)
    model.budget = pyo.Constraint(expr=sum(block.inputs[2] for block in blocks) <= count / 5)
    model.cost = pyo.Objective(expr=sum(block.outputs[0] for block in blocks))
    clock.append(time.process_time())
    with PauseGC():
        reading = Reading(survey(model))
    clock.append(time.process_time())
    z = np.nan_to_num(reading.start())
    Loader(model, [Point(lambda: reading.values(z), reading.note_loaded)], None).load_solution()
    clock.append(time.process_time())
    megabytes = (psutil.Process().memory_info().rss - memory) / 1e6
    return [f"{count:,}", *(f"{figure:.3g}" for figure in (*np.diff(clock), megabytes))]


def main() -> None:
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:  # so that each starts with no memory
        rows = pool.map(measure, COUNTS, chunksize=1)
    publish("many-blocks", table(["Blocks", "Build, s", "Read, s", "Load, s", "MB"], rows))


if __name__ == "__main__":
    main()
