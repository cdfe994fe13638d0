"""Each example runs as a user would run it, and gets its answer right."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pyomo.environ as pyo
import pytest

from omlt_dca import ComplementarityReluFormulation, load_onnx
from tests.models import solve, values
from tests.support.peer_problems import PROBLEMS
from tests.support.problems import box_model

ROOT = Path(__file__).resolve().parents[1]


def run(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    return subprocess.check_output(command, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"(-?\d+\.\d+)"), text)[1])


def test_quickstart():
    text = run("quickstart.py", "--seconds", "1")
    assert number(r"dca: +#", text) == pytest.approx(number("onnxruntime gives #", text), abs=1e-5)
    assert number(r"dca: +#", text) == pytest.approx(-1.567, abs=0.15)  # the function's own minimum
    assert "Big-M:" in text


def test_ieee118(shared):
    text = run("ieee118.py", shared / "paper" / "ieee118.onnx")
    assert number("onnxruntime gives #", text) <= 0.670234
    assert "local optimum" in text


def test_a_page_runs_as_a_script(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 6\n```\n\n```sh\nno\n```\n\n```python\nprint(7 * x)\n```\n")
    assert run("run_page.py", page) == "42\n"


@pytest.mark.parametrize(("name", "violated"), [("acasxu_2_1", True), ("acasxu_1_1", False)])
def test_acas_xu_property_2_as_output_rows(shared, name, violated):
    path = shared / "onnx-zoo" / "public" / f"{name}.onnx"
    lower, upper = [0.6, -0.5, -0.5, 0.45, -0.5], [0.679857769, 0.5, 0.5, 0.5, -0.45]
    model = box_model(load_onnx(path, lower=lower, upper=upper))
    model.cost.deactivate()
    y = model.nn.outputs
    model.unsafe = pyo.Constraint(range(1, 5), rule=lambda _, k: y[0] >= y[k] + 1e-4)
    assert solve(model).solution_loader.get_number_of_solutions() == violated
    if violated:
        x = np.float32(values(model.nn.inputs)).reshape(1, 1, 1, 5)
        assert onnxruntime.InferenceSession(path).run(None, {"input": x})[0].argmax() == 0


def test_a_small_feasible_set_is_not_lost_to_the_objective(shared):
    model = PROBLEMS["acasxu_2_1-rows"].prepare()(ComplementarityReluFormulation)
    assert solve(model).extra_info.certified
