"""CatBoost's models, from their JSON. A split goes right if ``float32(x) > border``.

Splits on categories test hashes and statistics of the target. A tree that has some is run on each
combination of what it reads, and the results are rewritten as tests on the categories' codes.
"""

import json
import math
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from omlt_dca.importers.sklearn.rules import (
    Prediction,
    from_logits,
    from_scores,
    kinds_of,
    predicts,
)
from omlt_dca.importers.sklearn.table import Table
from omlt_dca.importers.sklearn.trees import Tree, tree_sums
from omlt_dca.importers.tracing.tensor import Tensor
from omlt_dca.network.graph import Array
from omlt_dca.network.trees import LEAF

MAX_COMBINATIONS = 200_000  # that one tree is run on

Json = dict[str, Any]


@predicts("CatBoost")
def model_rule(model: Any, x: Table) -> Prediction:
    with TemporaryDirectory() as folder:
        if model.get_text_feature_indices() or model.get_embedding_feature_indices():
            raise ValueError("CatBoost's text and embeddings are not supported. Leave them out")
        model.save_model(path := str(Path(folder, "model.json")), format="json")
        given = json.loads(Path(path).read_bytes())
    reason = "CatBoost stores only hashes of its categories"
    labels = {j: x.given_labels(j, reason) for j in model.get_cat_feature_indices()}
    (scale, bias), trees = given["scale_and_bias"], []
    reads = _split_reads(given["features_info"])
    for number, tree in enumerate(given.get("oblivious_trees") or given["trees"]):
        splits, children, values = _oblivious(tree) if "leaf_values" in tree else _nested(tree)
        tests = [reads[split["split_index"]] for split in splits]
        if any(len(read) > 1 or read[0][0] in labels for read in tests):
            offset = np.array(bias) * (number == 0)  # which predict adds to the first tree
            read = {pair for each in tests for pair in each}
            trees.append(_tabulated(model, number, read, labels, offset))
            continue
        feature, border = np.array([(LEAF, 0.0), *(read[0] for read in tests)])[children[:, 2]].T
        trees.append(Tree(feature, border, children[:, :2], values * scale))
    sums = tree_sums(x.coded(labels), trees, trees[0].values.shape[1], single=True)
    return _linked(model, sums + np.array(bias or 0.0))


def _split_reads(info: Json) -> list[list[tuple[int, float]]]:
    """For each number of a split, the (column, border) of all that it reads."""
    floats, categories = info.get("float_features", []), info.get("categorical_features", [])

    def read(part: Json) -> tuple[int, float]:
        if "float_feature_index" in part:
            return floats[part["float_feature_index"]]["flat_feature_index"], part["border"]
        return categories[part["cat_feature_index"]]["flat_feature_index"], 0.0

    reads = [[(f["flat_feature_index"], b)] for f in floats for b in f["borders"] or []]
    for each in categories:
        reads += [[(each["flat_feature_index"], 0.0)]] * len(each.get("values", []))
    for each in info.get("ctrs", []):
        reads += [list(map(read, each["elements"]))] * len(each["borders"])
    return reads


def _oblivious(tree: Json) -> tuple[list[Json], Array, Array]:
    """The splits; each node's children and its split, counted from 1; and each node's values.

    One split serves a whole level, and the last is the highest bit of a leaf's number.
    """
    splits = tree["splits"] or []
    count, depth = 2 ** len(splits), len(splits)
    nodes = np.arange(2 * count - 1)
    own = np.arange(depth, -1, -1).repeat(2 ** np.arange(depth + 1))
    values = np.pad(np.reshape(tree["leaf_values"], (count, -1)), [(count - 1, 0), (0, 0)])
    return splits, np.c_[2 * nodes + 1, 2 * nodes + 2, own], values


def _nested(tree: Json) -> tuple[list[Json], Array, Array]:
    """Likewise for a tree that was grown depthwise or by its loss."""
    nodes, splits, children = [tree], [], []
    for node in nodes:  # grows as it goes
        if "split" in node:
            splits.append(node["split"])
            nodes += node["left"], node["right"]
        children.append((len(nodes) - 2, len(nodes) - 1, len(splits) * ("split" in node)))
    zero = np.zeros(np.size(nodes[-1]["value"]))
    return splits, np.array(children), np.array([zero + node.get("value", 0) for node in nodes])


def _tabulated(
    model: Any, number: int, read: set[tuple[int, float]], labels: dict[int, Any], offset: Array
) -> Tree:
    """One tree, from its results in each cell of the grid of what it reads."""
    axes = {}  # for each column, a value in each of its cells, and the cuts between those
    for j in sorted({j for j, _ in read}, key=lambda j: (j not in labels, j)):
        if j in labels:
            axes[j] = np.array(labels[j], object), np.arange(len(labels[j]) - 1) + 0.5
        else:
            cuts = np.sort([border for column, border in read if column == j])
            axes[j] = np.r_[cuts, np.inf], cuts
    shape = [len(values) for values, _ in axes.values()]
    if math.prod(shape) > MAX_COMBINATIONS:
        raise ValueError(
            f"one of its trees tells {math.prod(shape):,} combinations of categories apart. Train "
            "it with max_ctr_complexity=1 and a smaller depth, or pass fewer categories"
        )
    row = [labels[j][0] if j in labels else 0.0 for j in range(len(model.feature_names_))]
    rows = np.tile(np.array(row, object), (math.prod(shape), 1))
    for (j, (values, _)), index in zip(axes.items(), np.indices(shape), strict=True):
        rows[:, j] = values[index.ravel()]
    base: Any = next(kind for kind in type(model).__mro__ if kind.__name__ == "CatBoost")
    results = base.predict(model, rows, "RawFormulaVal", number, number + 1, thread_count=1)
    leaves, grid = np.unique(results.reshape(len(rows), -1) - offset, axis=0, return_inverse=True)
    nodes = [(LEAF, 0.0, 0, 0)] * len(leaves)
    for j, (values, cuts) in reversed(axes.items()):  # equal lines of the grid share their nodes
        lines, which = np.unique(grid.reshape(-1, len(values)), axis=0, return_inverse=True)
        grid = np.array([_search(nodes, j, cuts, line) for line in lines])[which.ravel()]
    table, values = np.array(nodes), np.pad(leaves, [(0, len(nodes) - len(leaves)), (0, 0)])
    return Tree(table[:, 0], table[:, 1], table[:, 2:], values, root=int(grid[0]))


def _search(nodes: list[Any], column: int, cuts: Array, ends: Array) -> int:
    """Add the nodes of a binary search that leads to ``ends[cell]``, and return its root."""
    changes = np.flatnonzero(np.diff(ends))
    if not len(changes):
        return int(ends[0])
    k = changes[len(changes) // 2]
    left = _search(nodes, column, cuts[:k], ends[: k + 1])
    nodes.append((column, cuts[k], left, _search(nodes, column, cuts[k + 1 :], ends[k + 1 :])))
    return len(nodes) - 1


def _linked(model: Any, sums: Tensor) -> Prediction:
    loss = model.get_all_params().get("loss_function", "").partition(":")[0]
    if hasattr(model, "predict_proba"):
        if loss in ("MultiLogloss", "MultiCrossEntropy"):
            return {"predict_proba": sums.activate("sigmoid")}
        if loss == "MultiClassOneVsAll":
            return from_scores(sums) | {"predict_proba": sums.activate("sigmoid")}
        found = from_logits(sums)
        if sums.size == 1:
            level = model.get_probability_threshold()
            found |= from_scores(sums - np.log(level / (1 - level)))
        return found
    if "CatBoostRegressor" not in kinds_of(model):
        return {"predict": sums}
    if loss == "RMSEWithUncertainty":  # a mean and a variance
        return {"predict": sums.builder.join([sums[0], (sums[1] * 2).activate("exp")])}
    return {"predict": sums.activate("exp") if loss in ("Poisson", "Tweedie") else sums}
