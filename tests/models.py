"""Small models and oracles that the solver's tests share."""

import itertools

import numpy as np
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy.optimize import linprog

from omlt_dca import ComplementarityReluFormulation
from tests.support.generated import definition, exact_optimum
from tests.support.problems import box_model


def dense(sizes, seed=0):
    rng = np.random.default_rng(seed)
    return [
        (rng.normal(0, (2 / n) ** 0.5, (m, n)), rng.normal(0, 0.3, m))
        for n, m in itertools.pairwise(sizes)
    ]


def arrays(*layers):
    return [(np.array(w, dtype=float), np.array(b, dtype=float)) for w, b in layers]


def small(
    layers=None, total=None, lower=-1.0, upper=1.0, formulation=ComplementarityReluFormulation
):
    network = definition(layers or dense([3, 8, 8, 1]), lower, upper)
    return box_model(network, total, formulation=formulation)


def embed(block, layers, lower=-1.0, upper=1.0, formulation=ComplementarityReluFormulation):
    block.build_formulation(formulation(definition(layers, lower, upper)))


def with_network(layers, **keywords):
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    embed(model.nn, layers, **keywords)
    return model


def solve(model, **options):
    """Solve, and load the point if there is one, without raising on any status."""
    results = SolverFactory("dca").solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
    )
    if results.solution_loader.get_number_of_solutions():
        results.solution_loader.load_solution()
    return results


def both(build, **options):
    """Our model, its results, and Big-M's optimum of the same model."""
    model = build(ComplementarityReluFormulation)
    return model, solve(model, **options), exact_optimum(build(ReluBigMFormulation))


def values(variables):
    return np.array([variable.value for variable in variables.values()])


def region_minima(layers, lower, upper):
    """Yield the sign rows and the least first output of each non-empty region, by SciPy's LP."""
    n, widths = layers[0][0].shape[1], [len(bias) for _, bias in layers[:-1]]
    for pattern in itertools.product([0, 1], repeat=sum(widths)):
        slope, offset, rows, limits = np.eye(n), np.zeros(n), [], []
        for (weights, bias), on in zip(
            layers, np.split(pattern, np.cumsum(widths)[:-1]), strict=False
        ):
            slope, offset = weights @ slope, weights @ offset + bias
            rows.append((1 - 2 * on)[:, None] * slope)
            limits.append((2 * on - 1) * offset)
            slope, offset = slope * on[:, None], offset * on
        weights, bias = layers[-1]
        rows, limits = np.vstack(rows), np.concatenate(limits)
        found = linprog((weights @ slope)[0], rows, limits, bounds=(lower, upper))
        if found.status == 0:
            yield rows, limits, found.fun + (weights @ offset + bias)[0]
