"""Minimise boosted ensembles of 200 trees of depth 6 on 10 inputs, beside OMLT with HiGHS.

    python -m benchmarks.trees [--cases waves ...] [--peer-seconds 60]

Each case costs about 70 s, nearly all of it the peer's. Finished cases are kept in build/, so a
run can be resumed; delete that file to measure again.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.gbt import GBTBigMFormulation, GradientBoostedTreeModel
from skl2onnx import to_onnx
from sklearn.ensemble import GradientBoostingRegressor

from benchmarks.report import publish, table
from omlt_dca import ComplementarityReluFormulation, load_onnx
from tests.support.tabular import point, solve

RESULTS = Path(__file__).resolve().parents[1] / "build" / "trees.json"
INPUTS, SAMPLES, OUR_SECONDS = 10, 2000, 5
TARGETS = {
    "waves": lambda x, random: np.sin(x @ random.normal(size=(INPUTS, 12))).sum(axis=1),
    "bowl": lambda x, random: (np.square(x - 0.2) + 0.3 * np.sin(5 * x)).sum(axis=1),
    "noise": lambda x, random: random.normal(size=len(x)),
}


def run(formulate: Callable[[], Any], solver: str, **options: Any) -> tuple[Any, ...]:
    """The model, the results, and the seconds to load and build and to solve."""
    began, model = time.perf_counter(), pyo.ConcreteModel()
    model.nn = OmltBlock()
    model.nn.build_formulation(formulate())
    model.cost = pyo.Objective(expr=model.nn.outputs[0])
    built = time.perf_counter()
    results = solve(model, solver, threads=1, **options)
    return model, results, built - began, time.perf_counter() - built


def measure(name: str, peer_seconds: float) -> list[str]:
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (SAMPLES, INPUTS)).astype(np.float32)
    estimator = GradientBoostingRegressor(n_estimators=200, max_depth=6, random_state=0)
    graph = to_onnx(estimator.fit(x, TARGETS[name](x, random)), x[:1])
    box = dict.fromkeys(range(INPUTS), (-1, 1))
    model, _, build, seconds = run(
        lambda: ComplementarityReluFormulation(load_onnx(graph, input_bounds=box)),
        "dca",
        time_limit=OUR_SECONDS,
    )
    ours = [f"{estimator.predict(point(model.nn))[0]:.4f}", f"{build:.2f} s", f"{seconds:.1f} s"]
    _, results, build, seconds = run(
        lambda: GBTBigMFormulation(GradientBoostedTreeModel(graph, scaled_input_bounds=box)),
        "highs",
        time_limit=peer_seconds,
        rel_gap=0,
        load_solutions=False,
    )
    claimed = results.incumbent_objective
    theirs = [
        "no point" if claimed is None else f"{claimed:.4f}",
        f"{build:.1f} s",
        f"{seconds:.0f} s",
    ]
    return [name, *ours, *theirs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--peer-seconds", type=float, default=60)
    arguments = parser.parse_args()
    rows = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    keys = {name: f"{name} {arguments.peer_seconds:g}" for name in TARGETS}
    RESULTS.parent.mkdir(exist_ok=True)
    for name in arguments.cases:
        if keys[name] not in rows:
            rows[keys[name]] = measure(name, arguments.peer_seconds)
            RESULTS.write_text(json.dumps(rows))
    header = ["Data", "dca", "Load and build", "Solve", "OMLT + HiGHS", "Build", "Solve"]
    publish("trees", table(header, [rows[key] for key in keys.values() if key in rows]))


if __name__ == "__main__":
    main()
