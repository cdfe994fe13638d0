"""If, Scan and Loop. Branches are chosen and loops are unrolled while the model is read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx

from omlt_dca.importers.tracing.layout import stacked, unstacked
from omlt_dca.importers.tracing.limits import check_steps
from omlt_dca.importers.tracing.tensor import Value

# Runs a subgraph on the given inputs, in the scope of the node that holds it.
RunGraph = Callable[[onnx.GraphProto, Sequence[Value]], list[Value]]
Attributes = dict[str, Any]

# Exporters write the largest integer for a loop that only its condition ends.
_NO_TRIP_COUNT = 2**31 - 1


def branch(run: RunGraph, attributes: Attributes, condition: Value) -> list[Value]:
    if not isinstance(condition, np.ndarray):
        raise ValueError("its condition depends on the inputs. Export without the branch")
    return run(attributes["then_branch" if condition.item() else "else_branch"], [])


def scan(run: RunGraph, attributes: Attributes, *inputs: Value) -> list[Value]:
    n_states = len(inputs) - attributes["num_scan_inputs"]
    states, scanned = list(inputs[:n_states]), inputs[n_states:]
    n_scanned_outputs = len(attributes["body"].output) - n_states
    slices = []
    for x, (axis, direction) in zip(scanned, _ways(attributes, "input", len(scanned)), strict=True):
        check_steps(x.shape[axis])
        slices.append(unstacked(x, axis)[::direction])
    steps = []
    for elements in zip(*slices, strict=True):
        results = run(attributes["body"], [*states, *elements])
        states = results[:n_states]
        steps.append(results[n_states:])
    return states + _gathered(steps, _ways(attributes, "output", n_scanned_outputs))


def batched_scan(
    run: RunGraph, attributes: Attributes, lengths: Value, *inputs: Value
) -> list[Value]:
    """Scan in opset 8, where every tensor has a batch axis first."""
    if lengths is not None and (
        not isinstance(lengths, np.ndarray) or (lengths != inputs[-1].shape[1]).any()
    ):
        raise ValueError("its sequences differ in length. Export it with opset 9 or newer")
    attributes = attributes | {"scan_input_directions": attributes.get("directions")}
    samples = zip(*(unstacked(x, 0) for x in inputs), strict=True)
    results = [scan(run, attributes, *sample) for sample in samples]
    return [stacked(each, 0) for each in zip(*results, strict=True)]


def loop(
    run: RunGraph, attributes: Attributes, count: Value, condition: Value, *initial: Value
) -> list[Value]:
    body, states = attributes["body"], list(initial)
    steps: list[list[Value]] = []
    limit = _NO_TRIP_COUNT if count is None else _fixed(count)
    while len(steps) < limit and (condition is None or _fixed(condition)):
        check_steps(limit if condition is None else len(steps) + 1)
        going_on = np.array(True) if condition is None else condition
        going_on, *results = run(body, [np.array(len(steps), np.int64), going_on, *states])
        condition = None if condition is None else going_on
        states = results[: len(states)]
        steps.append(results[len(states) :])
    return states + _gathered(steps, [(0, 1)] * (len(body.output) - 1 - len(states)))


def _fixed(value: Value) -> Any:
    if not isinstance(value, np.ndarray):
        raise ValueError(
            "its number of steps depends on the inputs. Export it with a fixed number of steps"
        )
    return value.item()


def _ways(attributes: Attributes, side: str, count: int) -> list[tuple[int, int]]:
    """The axis of each scanned input or output, and its direction as 1 or -1."""
    axes = attributes.get(f"scan_{side}_axes") or [0] * count
    reverse = attributes.get(f"scan_{side}_directions") or [0] * count
    return [(axis, -1 if flag else 1) for axis, flag in zip(axes, reverse, strict=True)]


def _gathered(steps: list[list[Value]], ways: list[tuple[int, int]]) -> list[Value]:
    """Each scanned output's values from all of the steps, along a new axis."""
    if ways and not steps:
        raise ValueError("it takes no step, so its outputs have no elements. Mend the network")
    return [
        stacked([step[k] for step in steps][::direction], axis)
        for k, (axis, direction) in enumerate(ways)
    ]


def control_rule(name: str, opset: int) -> Callable[..., list[Value]] | None:
    """The rule of an operator that holds subgraphs, or None for any other."""
    rules: dict[str, Callable[..., list[Value]]]
    rules = {"If": branch, "Loop": loop, "Scan": scan if opset > 8 else batched_scan}
    return rules.get(name)
