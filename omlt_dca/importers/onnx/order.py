"""Find the nodes that some tensors depend on, in an order in which they can run."""

from collections.abc import Container, Iterable, Iterator, Sequence

import onnx

from omlt_dca.importers.onnx.file import subgraphs


def needed_nodes(
    nodes: Sequence[onnx.NodeProto], wanted: Iterable[str], known: Container[str]
) -> list[onnx.NodeProto]:
    """Nodes are told apart by their outputs, since their names may be empty or repeated."""
    producers = _producers(nodes, known)
    order: list[onnx.NodeProto] = []
    finished: dict[int, bool] = {}
    stack: list[tuple[int | None, Iterator[str]]] = [(None, iter(wanted))]
    while stack:
        number, names = stack[-1]
        name = next(names, None)
        if name is None:
            stack.pop()
            if number is not None:
                finished[number] = True
                order.append(nodes[number])
        elif name in known:
            continue
        elif name not in producers:
            raise ValueError(f"nothing in the graph makes the tensor '{name}'. Export it again")
        elif (producer := producers[name]) not in finished:
            finished[producer] = False
            stack.append((producer, iter(reads(nodes[producer]))))
        elif not finished[producer]:
            raise ValueError(
                f"the graph has a cycle through the tensor '{name}'. "
                "Only feed-forward networks can be loaded"
            )
    return order


def reads(node: onnx.NodeProto) -> list[str]:
    """The node's inputs, and the outer tensors that its subgraphs use."""
    outer = (name for graph in subgraphs(node) for name in outer_names(graph))
    return [*filter(None, node.input), *outer]


def outer_names(graph: onnx.GraphProto) -> list[str]:
    """The tensors that a subgraph takes from the graphs around it."""
    own = {name for node in graph.node for name in node.output}
    own |= {each.name for each in graph.input} | {each.name for each in graph.initializer}
    used = [name for node in graph.node for name in reads(node)]
    return [name for name in used + [output.name for output in graph.output] if name not in own]


def _producers(nodes: Sequence[onnx.NodeProto], known: Container[str]) -> dict[str, int]:
    producers: dict[str, int] = {}
    for number, node in enumerate(nodes):
        for name in filter(None, node.output):
            if name in producers or name in known:
                raise ValueError(
                    f"the tensor '{name}' is defined twice, which makes a cycle or an ambiguity. "
                    "Export the network again"
                )
            producers[name] = number
    return producers
