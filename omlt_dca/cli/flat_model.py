"""From the options of solve and compare to a Pyomo model."""

import argparse
import math
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from omlt import OmltBlock

from omlt_dca.cli.bounds_table import read_bounds
from omlt_dca.cli.expressions import Row, read_objective, read_rows
from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.importers.onnx.reader import load_onnx
from omlt_dca.verify.linear_forms import Linear


@dataclass(frozen=True)
class FlatModel:
    """One network, with an objective and rows over its flat inputs and outputs."""

    network: LoadedNetwork
    objective: Linear
    maximise: bool
    rows: dict[str, Row]  # by the user's own words, which the solver's messages then quote

    def build(self, formulation: Any) -> Any:
        model = pyo.ConcreteModel()
        model.nn = OmltBlock()
        model.nn.build_formulation(formulation(self.network))
        ends = list(model.nn.inputs.values()), list(model.nn.outputs.values())
        model.row = pyo.Constraint(list(self.rows))
        for name, (lower, form, upper) in self.rows.items():
            low, high = (side if math.isfinite(side) else None for side in (lower, upper))
            model.row[name] = (low, form.at(*ends), high)
        sense = pyo.maximize if self.maximise else pyo.minimize
        model.objective = pyo.Objective(expr=self.objective.at(*ends), sense=sense)
        return model


def read_model(arguments: argparse.Namespace) -> FlatModel:
    network = _network(arguments)
    sizes = {"X": network.network.n_inputs, "Y": network.network.n_outputs}
    texts = [] if arguments.total is None else [f"sum(x) = {arguments.total!r}"]
    rows = {
        text + f" (part {k + 1})" * (k > 0): row
        for text in texts + (arguments.row or [])
        for k, row in enumerate(read_rows(text, sizes))
    }
    maximise = arguments.maximize is not None
    goal = arguments.maximize if maximise else arguments.minimize
    objective = read_objective("sum(y)" if goal is None else goal, sizes)
    return FlatModel(network, objective, maximise, rows)


def _network(arguments: argparse.Namespace) -> LoadedNetwork:
    lower, upper = arguments.lower, arguments.upper
    if (arguments.bounds is None) == (lower is None and upper is None):
        raise ValueError(
            "Bound the inputs in one way: with --lower and --upper (which may be -inf and inf), "
            "or with --bounds TABLE."
        )
    if arguments.bounds is not None:
        size = load_onnx(arguments.file, outputs=arguments.outputs).network.n_inputs
        lower, upper = read_bounds(arguments.bounds, size, arguments.decimal)
    return load_onnx(arguments.file, lower=lower, upper=upper, outputs=arguments.outputs)
