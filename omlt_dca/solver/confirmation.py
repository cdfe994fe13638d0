"""Before a solve reports, let each predictor's original model confirm the returned point."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import compress, product
from operator import attrgetter

import numpy as np

from omlt_dca.engine.runtime.events import Grade
from omlt_dca.formulation.labels import claimed_classes
from omlt_dca.formulation.record import TreeComponents
from omlt_dca.importers.agreement import Evaluation
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.solution_check import disagreeing
from omlt_dca.network.graph import Array
from omlt_dca.network.steps import SteppedNetwork
from omlt_dca.solver.outcome import Outcome
from omlt_dca.solver.read.blocks import NetworkBlock
from omlt_dca.solver.read.survey import Survey

Values = dict[int, float]  # of one point, by the variables' ids


class Denied(ValueError):
    """The original model ran, and gave something else."""


def confirm(survey: Survey, outcome: Outcome) -> None:
    """Withdraw every claim if an original model denies the best point. Drop others it denies."""
    batches, taken = defaultdict(list), set(survey.trees)
    for block in survey.blocks if outcome.points else ():
        if block.record.definition.oracle and _is_its_predictor(block, taken):
            batches[block.record.definition].append(block)
    if not batches:
        return
    tables = [{id(v): value for v, value in point.values()} for point in outcome.points]
    if not _objection(batches, tables):
        return
    first, *others = (_objection(batches, [values]) for values in tables)
    outcome.points[1:] = compress(outcome.points[1:], [not each for each in others])
    if first:
        outcome.confirmed, outcome.grade = False, Grade.FEASIBLE
        outcome.bound, outcome.gap_closed = None, False
        outcome.remarks = [
            f"The original model does not confirm it: {first}. Do not rely on this point. Keep the "
            "inputs within the bounds given at load, and if they are, please report it."
        ]
    elif count := sum(map(bool, others)):
        outcome.remarks.append(f"The original model ruled out {count} other solution(s).")


def _objection(batches: dict[LoadedNetwork, list[NetworkBlock]], tables: list[Values]) -> str:
    """What an original model has against any of these points, or nothing."""
    for definition, blocks in batches.items():
        try:
            _confirm_batch(definition, list(product(blocks, tables)))
        except ValueError as error:
            cause = "" if isinstance(error, Denied) else f"'{blocks[0].block.name}' cannot be run: "
            return f"{cause}{str(error).rstrip('.')}"
    return ""


def _is_its_predictor(block: NetworkBlock, taken_trees: set[TreeComponents]) -> bool:
    """Not if the user has edited its rows, or relaxed its integers."""
    record, network = block.record, block.record.definition.network
    if block.loose or not isinstance(network, SteppedNetwork):
        return not block.loose
    ends = record.inputs.old if record.definition.scaling_object is None else record.inputs.new
    whole = [ends[record.inputs.keys[k]] for k in np.flatnonzero(network.integer)]
    relaxed = any(variable.is_continuous() and not variable.fixed for variable in whole)
    return not relaxed and taken_trees.issuperset(record.trees)


def _confirm_batch(definition: LoadedNetwork, uses: list[tuple[NetworkBlock, Values]]) -> None:
    def matrix(end: str, keys: list[object]) -> Array:
        groups = [(attrgetter(end)(block.record), values) for block, values in uses]
        rows = [[values.get(id(v := own[key]), v.value) for own, values in groups] for key in keys]
        return np.array(rows, float)

    assert definition.oracle is not None
    points = matrix("inputs.new", definition.input_keys)
    blocks, found = [block for block, _ in uses], matrix("outputs.old", definition.output_keys)
    definition.oracle.confirm(points, partial(_compare, definition, blocks, found))
    claims = [claimed_classes(block.block, values) for block, values in uses]
    if any(claims) and (classes := definition.oracle.classes(points)):
        for block, claimed, true in zip(blocks, claims, classes, strict=True):
            for name in (name for name in claimed if name != true):
                raise Denied(
                    f"'{block.block.name}' has the label {name!r}, and predict gives {true!r}"
                )


def _compare(
    definition: LoadedNetwork, blocks: Sequence[NetworkBlock], found: Array, evaluation: Evaluation
) -> None:
    # An output that nothing reads may have no value, as where it overflows.
    wrong = disagreeing(definition, evaluation, found) & np.isfinite(found)
    for k, number in np.argwhere(wrong)[:1]:
        block, key = blocks[number].block, definition.output_keys[k]
        shown = block.outputs if definition.scaling_object is None else block.scaled_outputs
        raise Denied(
            f"'{shown[key].name}' is {found[k, number]:.9g}, and {evaluation.runtime} gives "
            f"{evaluation.outputs[k, number]:.9g}"
        )
