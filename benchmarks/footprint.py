"""What the package costs a process: the time of its import, and memory over a thousand solves."""

import gc
import statistics
import subprocess
import sys

import psutil
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.report import publish, table
from omlt_dca import ComplementarityReluFormulation
from tests.support.generated import generate

SOLVES, WARM_UP = 1000, 100
TIMED_IMPORTS = """
from time import perf_counter as now
began = now()
import pyomo.environ, omlt
middle = now()
import omlt_dca
print((now() - middle) / (middle - began))
"""


def main() -> None:
    shares = [
        float(subprocess.check_output([sys.executable, "-c", TIMED_IMPORTS])) for _ in range(7)
    ]
    rows: list[list[object]] = [
        ["`import omlt_dca`, on top of Pyomo and OMLT", f"+{statistics.median(shares):.1%}"]
    ]
    for number in range(1, WARM_UP + SOLVES + 1):
        model = generate(number % WARM_UP, ComplementarityReluFormulation)
        SolverFactory("dca").solve(
            model, starts=2, load_solutions=False, raise_exception_on_nonoptimal_result=False
        )
        if number in (WARM_UP, WARM_UP + SOLVES // 2, WARM_UP + SOLVES):
            gc.collect()
            megabytes = psutil.Process().memory_info().rss / 1e6
            rows.append([f"Resident memory after {number:,} solves", f"{megabytes:.1f} MB"])
    publish("footprint", table(["", "Measured"], rows))


if __name__ == "__main__":
    main()
