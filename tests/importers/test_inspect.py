import json

import onnx

from omlt_dca.cli.main import main
from tests.importers.graphs import Graph, mlp


def test_a_file_that_loads(tmp_path, capsys):
    onnx.save(mlp([3, 5, 2], batch="batch"), tmp_path / "net.onnx")
    assert main(["inspect", str(tmp_path / "net.onnx")]) == 0
    text = capsys.readouterr().out
    for fact in "float32[batch, 3]", "Gemm x2, Relu x1", "5 ReLU", "yes, piecewise linear":
        assert fact in text


def test_a_file_that_loads_only_when_cut(tmp_path, capsys):
    g = Graph()
    onnx.save(g.model(g.Hardmax(g.Relu(g.input([1, 3])))), tmp_path / "net.onnx")
    command = ["inspect", str(tmp_path / "net.onnx"), "--json"]
    assert main(command) == 2
    report = json.loads(capsys.readouterr().out)
    assert not report["loads"] and "outputs=['t0']" in report["reason"]
    assert report["operators"] == {"Hardmax": 1, "Relu": 1}
    assert main([*command, "--outputs", "t0"]) == 0
    assert json.loads(capsys.readouterr().out)["neurons"] == 3


def test_a_file_that_is_no_model(tmp_path, capsys):
    (tmp_path / "net.onnx").touch()
    assert main(["inspect", str(tmp_path / "net.onnx")]) == 2
    out, err = capsys.readouterr()
    assert out == "" and "empty" in err and err.count("\n") == 1
