"""A seeded generator of small models, and their exact optima from Big-M with HiGHS."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation
from omlt.neuralnet.layer import DenseLayer, InputLayer
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from tests.support.problems import Layers


def definition(layers: Layers, lower: Any, upper: Any) -> NetworkDefinition:
    """OMLT's own definition of a ReLU chain, so that the oracle owes nothing to our importer."""
    n = layers[0][0].shape[1]
    box = zip(np.broadcast_to(lower, n).tolist(), np.broadcast_to(upper, n).tolist(), strict=True)
    network = NetworkDefinition(scaled_input_bounds=dict(enumerate(box)))
    chain = [InputLayer([n])]
    for k, (weights, bias) in enumerate(layers, 1):
        activation = "relu" if k < len(layers) else "linear"
        rows, columns = weights.shape
        chain.append(DenseLayer([columns], [rows], weights.T, bias, activation=activation))
    for layer in chain:
        network.add_layer(layer)
    for first, second in itertools.pairwise(chain):
        network.add_edge(first, second)
    return network


def forward(layers: Layers, x: Any) -> np.ndarray:
    """The outputs at a point, or at each row of a batch."""
    for weights, bias in layers[:-1]:
        x = np.maximum(x @ weights.T + bias, 0)
    return x @ layers[-1][0].T + layers[-1][1]


@dataclass
class Draft:
    """A model being drawn. The same seed draws the same model for any formulation."""

    rng: np.random.Generator
    formulation: Any

    def __post_init__(self) -> None:
        self.model = pyo.ConcreteModel()
        self.model.rows = pyo.ConstraintList()
        self.model.networks = []  # (block, layers)
        self.model.unit = 1.0  # of the objective

    def layers(self, inputs: int, outputs: int) -> Layers:
        sizes = [inputs, *self.rng.integers(4, 9, self.rng.integers(1, 3)).tolist(), outputs]
        return [
            (self.rng.normal(0, (2 / n) ** 0.5, (m, n)), self.rng.normal(0, 0.3, m))
            for n, m in itertools.pairwise(sizes)
        ]

    def embed(self, layers: Layers, lower: Any = -1.0, upper: Any = 1.0) -> tuple[list, list]:
        block = OmltBlock()
        self.model.add_component(f"nn{len(self.model.networks)}", block)
        block.build_formulation(self.formulation(definition(layers, lower, upper)))
        self.model.networks.append((block, layers))
        return list(block.inputs.values()), list(block.outputs.values())

    def network(self, outputs: int) -> tuple[list, list, np.ndarray]:
        """The inputs, the outputs, and samples of the outputs."""
        layers = self.layers(n := int(self.rng.integers(2, 6)), outputs)
        return *self.embed(layers), forward(layers, self.rng.uniform(-1, 1, (200, n)))

    def weighted(self, variables: list) -> Any:
        return sum(float(self.rng.normal()) * variable for variable in variables)

    def optimise(self, expression: Any) -> None:
        sense = pyo.minimize if self.rng.random() < 0.5 else pyo.maximize
        self.model.goal = pyo.Objective(expr=expression, sense=sense)


def threshold(draft: Draft) -> None:
    """Some thresholds lie beyond every sample, and some of those beyond reach."""
    x, y, seen = draft.network(2)
    level = np.quantile(seen[:, 1], draft.rng.uniform(0.5, 1))
    level += (draft.rng.random() < 0.2) * draft.rng.uniform(0, 2) * seen[:, 1].std()
    draft.model.rows.add(y[1] >= float(level))
    draft.optimise(y[0] + 0.3 * draft.weighted(x))


def equality(draft: Draft) -> None:
    x, y, seen = draft.network(2)
    draft.model.rows.add(y[1] == float(np.quantile(seen[:, 1], draft.rng.uniform(0.02, 0.98))))
    draft.optimise(y[0] + 0.3 * draft.weighted(x))


def chain(draft: Draft) -> None:
    x, y, _ = draft.network(2)
    for _ in range(draft.rng.integers(1, 3)):
        inputs, outputs = draft.embed(draft.layers(3, 2), [-3, -3, -1], [3, 3, 1])
        for feed, source in zip(inputs, y, strict=False):
            draft.model.rows.add(feed == source)
        y = outputs
    draft.optimise(y[0] + 0.1 * draft.weighted(x))


def switches(draft: Draft) -> None:
    layers = draft.layers(n := int(draft.rng.integers(3, 7)), 1)
    x, y = draft.embed(layers, 0.0, 1.0)
    model = draft.model
    model.on = pyo.Var(range(n), domain=pyo.Binary)
    for i in range(n):
        model.rows.add(x[i] <= model.on[i])
        model.rows.add(x[i] >= 0.2 * model.on[i])
    model.rows.add(sum(model.on.values()) <= int(draft.rng.integers(1, n)))
    draft.optimise(y[0] + 0.1 * draft.weighted(list(model.on.values())))


def worst_case(draft: Draft) -> None:
    """Outputs in millions, from inputs in thousandths."""
    layers = draft.layers(int(draft.rng.integers(2, 6)), 3)
    model = draft.model
    if draft.formulation is ReluBigMFormulation:  # HiGHS is no oracle in those units
        y = draft.embed(layers)[1]
        model.factor = 1e6
    else:
        layers[0] = (layers[0][0] * 1e3, layers[0][1])
        layers[-1] = (layers[-1][0] * 1e6, layers[-1][1] * 1e6)
        y = draft.embed(layers, -1e-3, 1e-3)[1]
    model.worst, model.unit = pyo.Var(), 1e6
    for output in y:
        model.rows.add(model.worst >= output)
    model.goal = pyo.Objective(expr=model.worst)


def tracking(draft: Draft) -> None:
    x, y, seen = draft.network(2)
    targets = draft.rng.normal(seen.mean(axis=0), 2 * seen.std(axis=0)).tolist()
    draft.model.residuals = [a - b for a, b in zip(y, targets, strict=True)] + [0.2 * v for v in x]
    draft.model.goal = pyo.Objective(expr=sum(r**2 for r in draft.model.residuals))


KINDS: dict[str, Callable[[Draft], None]] = {
    kind.__name__: kind for kind in (threshold, equality, chain, switches, worst_case, tracking)
}


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def generate(seed: int, formulation: Any) -> Any:
    draft = Draft(np.random.default_rng(seed), formulation)
    KINDS[kind_of(seed)](draft)
    return draft.model


def exact_optimum(model: Any) -> float | None:
    """Of a Big-M model. None if it is infeasible."""
    if hasattr(model, "residuals"):
        return _by_tangents(model)
    value = _highs(model)
    return None if value is None else value * getattr(model, "factor", 1)


def _highs(model: Any, solver: Any = None) -> float | None:
    tight = dict.fromkeys(("mip_feasibility_tolerance", "primal_feasibility_tolerance"), 1e-9)
    results = (solver or SolverFactory("highs")).solve(
        model,
        rel_gap=0,
        abs_gap=1e-9,
        solver_options=tight | {"mip_heuristic_run_feasibility_jump": False},
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.termination_condition is TerminationCondition.provenInfeasible:
        return None
    pyo.assert_optimal_termination(results)
    results.solution_loader.load_vars()
    return float(results.incumbent_objective)


def _by_tangents(model: Any) -> float:
    """HiGHS has no MIQP, so enumerate the regions that tangents to the squares cannot rule out."""
    model.goal.deactivate()
    model.square = pyo.Var(range(len(model.residuals)), domain=pyo.NonNegativeReals)
    model.below = pyo.Objective(expr=sum(model.square.values()))
    binaries = [v for v in model.component_data_objects(pyo.Var) if v.is_binary()]
    solver, best = SolverFactory("highs"), np.inf
    while _highs(model, solver) < best - 1e-7:
        levels = _region_qp(model, binaries)
        if (value := sum(level**2 for level in levels)) >= best and levels == model.last_levels:
            break
        best, model.last_levels = min(best, value), levels
        for square, residual, level in zip(
            model.square.values(), model.residuals, levels, strict=True
        ):
            model.rows.add(square >= 2 * level * residual - level**2)
    return best


def _region_qp(model: Any, binaries: list) -> list[float]:
    """The residuals at the optimum of the region that the binaries name, by Clarabel."""
    import clarabel
    from scipy import sparse

    block, layers = model.networks[0]
    n, signs = len(block.inputs), iter(round(v.value) for v in binaries)
    slope, offset, rows, limits = np.eye(n), np.zeros(n), [np.eye(n), -np.eye(n)], [np.ones(2 * n)]
    for weights, bias in layers[:-1]:
        slope, offset = weights @ slope, weights @ offset + bias
        on = np.array([next(signs) for _ in bias])
        rows.append((1 - 2 * on)[:, None] * slope)
        limits.append((2 * on - 1) * offset + 1e-10)
        slope, offset = slope * on[:, None], offset * on
    weights, bias = layers[-1]
    now = zip(block.outputs.values(), model.residuals, strict=False)
    targets = np.array([output.value - pyo.value(residual) for output, residual in now])
    matrix = np.vstack([weights @ slope, 0.2 * np.eye(n)])
    constant = np.r_[weights @ offset + bias - targets, np.zeros(n)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-11
    limit = np.concatenate(limits)
    x = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(matrix.T @ matrix)),
        matrix.T @ constant,
        sparse.csc_matrix(np.vstack(rows)),
        limit,
        [clarabel.NonnegativeConeT(len(limit))],
        settings,
    ).solve()
    return np.round(matrix @ np.array(x.x) + constant, 10).tolist()
