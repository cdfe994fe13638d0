"""Walk a Keras model's graph. Keras has no public way to, so its private names stay in here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from omlt_dca._support import require
from omlt_dca.importers.refusals import explaining

LOGITS = ":logits"


class Calls(NamedTuple):
    """Keras's nodes in running order, each one call of a layer, between its symbolic tensors."""

    inputs: list[Any]
    nodes: list[Any]
    outputs: list[Any]


def cut(model: Any, names: Sequence[str] | None) -> Any:
    """A functional model with the same weights, from flat inputs to the named layers."""
    graph = _functional(_with_graph(model))
    if names is not None and not names:
        raise ValueError("outputs is empty. Name at least one layer")
    tensors = graph.outputs if names is None else [_named(graph, name) for name in names]
    inputs = graph.inputs if len(graph.inputs) > 1 else graph.inputs[0]
    return require("keras", "keras").Model(inputs, tensors)


def _with_graph(model: Any) -> Any:
    """`model`, or for a subclassed one, a functional model that calls it."""
    keras = require("keras", "keras")
    if has_graph(model):
        return model
    shape = (model.get_build_config() or {}).get("input_shape")
    if not shape or not all(isinstance(length, int) for length in shape[1:]):
        raise ValueError(
            "its input shapes are not known. Pass keras.Model(inputs, model(inputs)), where "
            "inputs come from keras.Input"
        )
    x = keras.Input(shape[1:], dtype=model.input_dtype)
    with explaining("it does not run on a keras.Input", "Write its call with keras.ops"):
        return keras.Model(x, model(x))


def has_graph(operation: Any) -> bool:
    """Whether it is a sequential or functional model."""
    sequential = isinstance(operation, require("keras", "keras").Sequential)
    return sequential or hasattr(operation, "_nodes_by_depth")


def of_model(model: Any) -> Calls:
    graph = _functional(model)
    return Calls(graph.inputs, _nodes(graph), graph.outputs)


def between(inputs: Sequence[Any], outputs: list[Any]) -> Calls:
    """The calls that make `outputs` from `inputs`."""
    known, nodes = set(map(id, inputs)), {}
    stack = [(node, False) for node in _makers(outputs, known)]
    while stack:
        node, ready = stack.pop()
        if ready:
            nodes[id(node)] = node
        elif id(node) not in nodes:
            makers = _makers(node.input_tensors, known)
            stack += [(node, True), *((maker, False) for maker in makers)]
    if any(node.is_input for node in nodes.values()):
        raise ValueError("its code reads a tensor that is no argument. Pass that as an input")
    return Calls(list(inputs), list(nodes.values()), outputs)


def forget(calls: Calls) -> None:
    """Take our own calls off the layers' records, so that the user's model stays as it was."""
    for node in calls.nodes:
        node.operation._inbound_nodes.remove(node)


def masks(node: Any) -> list[Any]:
    """The masks that Keras attaches to the inputs of a call."""
    attached = (getattr(tensor, "_keras_mask", None) for tensor in node.input_tensors)
    return [mask for mask in attached if mask is not None]


def _makers(tensors: Sequence[Any], known: set[int]) -> list[Any]:
    histories = (getattr(t, "_keras_history", None) for t in tensors if id(t) not in known)
    return [h.operation._inbound_nodes[h.node_index] for h in histories if h and h.operation]


def compute_types(model: Any) -> set[str]:
    return {layer.compute_dtype for layer in model._flatten_layers(include_self=False)}


def _functional(model: Any) -> Any:
    sequential = isinstance(model, require("keras", "keras").Sequential)
    graph = model._functional if sequential else model
    if graph is None:
        raise ValueError("it has no input shape yet. Start it with keras.Input, or build it")
    return graph


def _nodes(graph: Any) -> list[Any]:
    levels = sorted(graph._nodes_by_depth.items(), key=lambda level: -level[0])
    return [node for _, nodes in levels for node in nodes if not node.is_input]


def _named(graph: Any, name: str) -> Any:
    nodes = [node for node in _nodes(graph) if node.operation.name == name.removesuffix(LOGITS)]
    if len(nodes) != 1:
        names = [node.operation.name for node in _nodes(graph)]
        raise ValueError(
            f"it calls a layer named {name!r} {len(nodes)} times. "
            f"Pass outputs= layers that it calls once; its layers end {names[-8:]}"
        )
    node, layer = nodes[0], nodes[0].operation
    if not name.endswith(LOGITS):
        return node.outputs
    if "activation" not in layer.get_config():
        raise ValueError(f"'{layer.name}' has no activation. Pass outputs= the layer before it")
    config = layer.get_config() | {"activation": "linear", "name": f"{layer.name}_logits"}
    twin = type(layer).from_config(config)
    logits = twin(*node.input_tensors)
    twin.set_weights(layer.get_weights())
    return logits
