"""No command works for a path that it cannot write, or loses its answer to one."""

import importlib

import pytest

from omlt_dca import _support
from omlt_dca.datacenter import read_history
from omlt_dca.datacenter.market.clearing import Market

MODEL = "net.onnx --lower 0 --upper 1"
FILES = [
    f"solve {MODEL} --save",
    f"solve {MODEL} --plot",
    f"compare {MODEL} --save",
    f"compare {MODEL} --plot",
    "simulate --case pjm5 --output",
    "train history.csv --output",
    "schedule --case pjm5 --total 2400 --save",
    "schedule --case pjm5 --total 2400 --plot",
]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *((f"{line} missing/out.png", "create the folder") for line in FILES),
        *((f"{line} .", "is a folder") for line in FILES),
        *((f"{line} out.pgn", ".png") for line in FILES if line.endswith("plot")),
        ("reproduce --output net.onnx/figures", "is a file"),
        (f"solve {MODEL} --save ./net.onnx", "another argument"),
        (f"solve {MODEL} --save a.png --plot a.png", "another argument"),
        ("schedule --total 9 --prices other.csv net.onnx --save net.onnx", "another argument"),
        ("reproduce --cases 0", "above 0"),
        (f"solve {MODEL} --save {'x' * 300}", "too long"),
    ],
)
def test_a_bad_path_is_refused_before_any_work(command, monkeypatch, line, message):
    module = importlib.import_module(f"omlt_dca.cli.{line.split()[0]}")
    monkeypatch.setattr(module, "run", lambda arguments: pytest.fail("the work began"))
    code, out, err = command(line)
    assert (code, out) == (2, "") and message in err


@pytest.mark.parametrize(
    ("line", "key"),
    [(f"solve {MODEL}", "objective"), ("schedule --case pjm5 --total 2400", "checked_charge")],
)
def test_a_failed_write_keeps_the_answer_and_the_other_file(
    command, folder, monkeypatch, line, key
):
    def full_disk(path):
        raise OSError("No space left on device")

    monkeypatch.setattr(_support, "whole_file", full_disk)
    code, data, err = command(f"{line} --save a.csv --plot a.png --json")
    assert code == 2 and "a.csv was not written: No space" in err
    assert data[key] is not None and data["unwritten"] == ["a.csv"]
    assert (folder / "a.png").exists()


def test_ctrl_c_in_simulate_keeps_the_samples(command, folder, monkeypatch):
    calls, clear = [], Market.clear

    def impatient(*arguments):
        calls.append(1)
        if len(calls) > 7:
            raise KeyboardInterrupt
        return clear(*arguments)

    monkeypatch.setattr(Market, "clear", impatient)
    code, data, _ = command("simulate --case pjm5 --output h.csv --json")
    assert (code, data["interrupted"], data["samples"] + data["infeasible"]) == (130, True, 7)
    assert len(read_history(folder / "h.csv").charges) == data["samples"] > 0
