"""A solve's answers as a table, in the user's own column names and categories."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from omlt_dca._support import require
from omlt_dca.compat.components import components_of, members
from omlt_dca.importers.names import named, network_of
from omlt_dca.network.steps import SteppedNetwork
from omlt_dca.solver.loader import Loader


def to_frame(block: Any, results: Any = None) -> Any:
    """Tabulate a block's inputs and outputs, with a row for each solution and the best first.

    Args:
        block: An OmltBlock, with our formulation or one of OMLT's for networks.
        results: What dca returned, in either of Pyomo's interfaces. Without them, the one row is
            the point that the model holds, whichever solver found it.

    Returns:
        A pandas DataFrame of the inputs by name, with categories as their labels; then ``output``,
        or ``output[0]`` and so on; then ``objective``, which is NaN if the model has none. If an
        input has one of those names, ours gets a trailing underscore.

    Raises:
        ValueError: The block has no values, or `results` are not from dca's solve of its model.

    Example:
        >>> list(to_frame(model.nn))
        ['x[0]', 'x[1]', 'x[2]', 'x[3]', 'output', 'objective']
    """
    pandas, definition = require("pandas", "examples"), network_of(block)
    names, keys = list(definition.columns), definition.output_keys
    variables = [block.inputs[key] for key in definition.input_keys]
    variables += [block.outputs[key] for key in keys]
    if results is None:
        rows = [_loaded(variables, block.model())]
    elif isinstance(loader := getattr(results, "solution_loader", None), Loader):
        rows = loader.table(variables)
    else:
        raise ValueError(
            "These are not dca's results, or they were copied or saved, which drops their "
            "solutions. For the point that the model holds, call to_frame(block)."
        )
    outputs = [f"output[{k}]" for k in range(len(keys))] if len(keys) > 1 else ["output"]
    columns = names + [name + "_" * (name in names) for name in (*outputs, "objective")]
    frame = pandas.DataFrame(rows, columns=columns, dtype=float)
    if isinstance(definition.network, SteppedNetwork):
        whole = [names[k] for k in np.flatnonzero(definition.network.integer[: len(names)])]
        frame[whole] = frame[whole].round().astype(int)
    for name, codes in definition.categories.items():
        frame[name] = frame[name].round().map({code: label for label, code in codes.items()})
    return frame


def _loaded(variables: list[Any], model: Any) -> list[float | None]:
    """The variables' values, and then the objective's."""
    for variable in variables:
        if variable.value is None:
            raise ValueError(f"{named(variable)} has no value. Solve the model first.")
    objectives = [each for group in components_of(model, pyo.Objective) for each in members(group)]
    objective = pyo.value(objectives[0], exception=False) if len(objectives) == 1 else None
    return [*(variable.value for variable in variables), objective]
