import json

import numpy as np
import onnx
import pytest

from omlt_dca.cli.main import main
from tests.compare.models import LAYERS
from tests.support.problems import mlp


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with net.onnx: y = |x0 - 0.25| + 2 |x1 - 0.5| in float32."""
    model = mlp(LAYERS)
    for info in (*model.graph.input, *model.graph.output):
        info.type.tensor_type.elem_type = onnx.TensorProto.FLOAT
    for tensor in model.graph.initializer:
        array = onnx.numpy_helper.to_array(tensor).astype(np.float32)
        tensor.CopyFrom(onnx.numpy_helper.from_array(array, tensor.name))
    onnx.save(model, tmp_path / "net.onnx")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(folder, capsys):
    """Run a command line. Gives its exit code, its stdout (parsed, with --json) and its stderr."""

    def run(line, *more):
        words = [*line.split(), *map(str, more)]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in words and out else out, err

    return run
