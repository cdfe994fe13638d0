"""A seeded generator of mixed-integer models that Big-M with HiGHS can prove."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from tests.support.generated import Draft, forward, switches
from tests.support.problems import Layers


def drawn_layers(draft: Draft, sizes: list[int]) -> Layers:
    return [
        (draft.rng.normal(0, (2 / n) ** 0.5, (m, n)), draft.rng.normal(0, 0.3, m))
        for n, m in itertools.pairwise(sizes)
    ]


def binaries(draft: Draft, count: int) -> list:
    variables = pyo.Var(range(count), domain=pyo.Binary)
    draft.model.add_component(f"b{len(list(draft.model.component_objects(pyo.Var)))}", variables)
    return list(variables.values())


def knapsack(draft: Draft, inputs: int = 14, width: int = 20) -> None:
    """Binary inputs into one layer, under a budget."""
    x, y = draft.embed(drawn_layers(draft, [inputs, width, 1]), 0.0, 1.0)
    weights = draft.rng.uniform(1, 3, inputs).tolist()
    for feed, chosen in zip(x, binaries(draft, inputs), strict=True):
        draft.model.rows.add(feed == chosen)
    draft.model.rows.add(sum(w * v for w, v in zip(weights, x, strict=True)) <= 0.4 * sum(weights))
    draft.optimise(y[0])


def quantities(draft: Draft) -> None:
    """General integers with a total, and a threshold on a second output."""
    layers = drawn_layers(draft, [4, 10, 8, 2])
    layers[0] = (layers[0][0] / 6, layers[0][1])
    x, y = draft.embed(layers, 0.0, 9.0)
    for variable in x:
        variable.domain = pyo.Integers
    level = np.quantile(forward(layers, draft.rng.uniform(0, 9, (200, 4)))[:, 1], 0.7)
    draft.model.rows.add(sum(x) == int(draft.rng.integers(10, 26)))
    draft.model.rows.add(y[1] >= float(level))
    draft.optimise(y[0])


def categories(draft: Draft) -> None:
    """Three one-hot groups beside two continuous inputs."""
    width = int(draft.rng.choice([12, 12, 20, 68]))
    x, y = draft.embed(drawn_layers(draft, [14, width, 1]), 0.0, 1.0)
    flags = binaries(draft, 12)
    for feed, flag in zip(x, flags, strict=False):
        draft.model.rows.add(feed == flag)
    for first in (0, 4, 8):
        draft.model.rows.add(sum(flags[first : first + 4]) == 1)
    draft.optimise(y[0])


def exact_output(draft: Draft) -> None:
    """An equality on an output, which few assignments of the integer inputs can meet."""
    layers = drawn_layers(draft, [5, 10, 10, 2])
    x, y = draft.embed(layers, -2.0, 2.0)
    for variable in x[:4]:
        variable.domain = pyo.Integers
    seen = forward(layers, draft.rng.uniform(-2, 2, (200, 5)))[:, 1]
    draft.model.rows.add(y[1] == float(np.quantile(seen, draft.rng.uniform(0.9, 1))))
    draft.optimise(y[0] + 0.1 * draft.weighted(x))


def apart(draft: Draft, rivals: int = 9) -> None:
    """Far from given points in the L1 norm, which takes a binary for each absolute value."""
    x, y = draft.embed(drawn_layers(draft, [5, 8, 6, 1]), 0.0, 1.0)
    model, sides = draft.model, iter(binaries(draft, 5 * rivals))
    model.distance = pyo.Var(range(rivals), range(5), bounds=(0, 1))
    for k, rival in enumerate(draft.rng.uniform(0.1, 0.9, (rivals, 5)).tolist()):
        for i, side in zip(range(5), sides, strict=False):
            model.rows.add(model.distance[k, i] <= x[i] - rival[i] + 2 * side)
            model.rows.add(model.distance[k, i] <= rival[i] - x[i] + 2 * (1 - side))
        model.rows.add(sum(model.distance[k, :]) >= 1.8)
    draft.optimise(y[0])


def commitment(draft: Draft, hours: int = 8, units: int = 6, width: int = 4) -> None:
    """Units with start costs meet a demand, under a learnt cap in every hour."""
    rng, model, layers = draft.rng, draft.model, drawn_layers(draft, [units, width, 1])
    cap = float(np.quantile(forward(layers, rng.uniform(0, 1, (200, units))), 0.5))
    on, costs = np.reshape(binaries(draft, hours * units), (hours, units)), rng.uniform(1, 3, units)
    model.start, total = pyo.Var(range(hours), range(units), bounds=(0, 1)), 0
    for t in range(hours):
        power, y = draft.embed(layers, 0.0, 1.0)
        model.rows.add(sum(power) == float(rng.uniform(0.25, 0.55) * units))
        model.rows.add(y[0] <= cap)
        for g in range(units):
            model.rows.add(power[g] <= on[t, g])
            model.rows.add(power[g] >= 0.4 * on[t, g])
            model.rows.add(model.start[t, g] >= on[t, g] - on[t - 1, g])
            total += float(costs[g]) * power[g] + 0.3 * on[t, g] + 0.5 * model.start[t, g]
    model.goal = pyo.Objective(expr=total)


def control(draft: Draft) -> None:
    """A chain of time steps with an on-off control."""
    layers, state, total = drawn_layers(draft, [3, 6, 2]), [0.3, -0.2], 0
    layers[-1] = (0.5 * layers[-1][0], layers[-1][1])
    for switch in binaries(draft, 5):
        x, y = draft.embed(layers, [-4, -4, 0], [4, 4, 1])
        for feed, source in zip(x, [*state, switch], strict=True):
            draft.model.rows.add(feed == source)
        state, total = y, total + draft.weighted(y) + 0.1 * switch
    draft.optimise(total)


KINDS: dict[str, Callable[[Draft], None]] = {
    kind.__name__: kind
    for kind in (
        switches,
        knapsack,
        quantities,
        categories,
        exact_output,
        apart,
        commitment,
        control,
    )
}


def kind_of(seed: int) -> str:
    return list(KINDS)[seed % len(KINDS)]


def generate(seed: int, formulation: Any, kind: Callable[[Draft], None] | None = None) -> Any:
    draft = Draft(np.random.default_rng(seed), formulation)
    (kind or KINDS[kind_of(seed)])(draft)
    return draft.model
