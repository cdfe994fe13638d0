"""Walk a Keras model's graph. Keras has no public way to, so its private names stay in here."""

from collections.abc import Sequence
from typing import Any

from omlt_dca._support import require
from omlt_dca.importers.assembly import refusing
from omlt_dca.importers.keras.layers import LAYERS, OPERATIONS
from omlt_dca.importers.tracing.tensor import Tensor

LOGITS = ":logits"


def cut(model: Any, names: Sequence[str] | None) -> Any:
    """A functional model with the same weights, from flat inputs to the named layers."""
    graph = _functional(model)
    if names is not None and not names:
        raise ValueError("outputs is empty. Name at least one layer")
    tensors = graph.outputs if names is None else [_named(graph, name) for name in names]
    inputs = graph.inputs if len(graph.inputs) > 1 else graph.inputs[0]
    return require("keras", "keras").Model(inputs, tensors)


def run(model: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The model's flat outputs, on symbolic tensors."""
    tree, graph = require("keras", "keras").tree, _functional(model)
    values = {id(tensor): value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for node in _nodes(graph):
        args, kwargs = node.arguments.fill_in(values)
        with refusing(f"layer '{node.operation.name}' ({type(node.operation).__name__})"):
            results = tree.flatten(_applied(node.operation, args, dict(kwargs)))
        values.update(zip(map(id, node.outputs), results, strict=True))
    return [values[id(tensor)] for tensor in graph.outputs]


def compute_types(model: Any) -> set[str]:
    return {layer.compute_dtype for layer in model._flatten_layers(include_self=False)}


def _functional(model: Any) -> Any:
    sequential = isinstance(model, require("keras", "keras").Sequential)
    graph = model._functional if sequential else model
    if sequential and graph is None:
        raise ValueError("it has no input shape yet. Start it with keras.Input, or build it")
    if not hasattr(graph, "_nodes_by_depth"):
        raise ValueError("it is a subclassed model, whose graph is hidden. Export it to ONNX")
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


def _applied(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    keras = require("keras", "keras")
    if kwargs.pop("training", None):
        raise ValueError("it is called with training=True. Build the model without that")
    if isinstance(operation, keras.Model):
        return run(operation, keras.tree.flatten(args[0]))
    kind = type(operation)
    rules = LAYERS if isinstance(operation, keras.Layer) else OPERATIONS
    # A subclass may compute anything, whatever it is called.
    rule = rules.get(kind.__name__) if kind.__module__.startswith("keras.") else None
    masked = any(value is not None for value in keras.tree.flatten(kwargs))
    if rule is None or masked or getattr(operation, "quantization_mode", None):
        raise ValueError(
            "this layer, or its mask or quantisation, is not supported. Pass outputs= an earlier "
            "layer, use the layers in docs/networks.md, or export the model to ONNX"
        )
    return rule(operation, *args)
