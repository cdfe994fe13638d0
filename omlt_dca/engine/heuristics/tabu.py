"""Tabu search on integer decisions, in which one gradient estimates the gain of every unit step.

So a step costs one forward and one backward pass, and many chains run at once. A chain may miss a
row at a price, which rises until it meets the row again (*strategic oscillation*).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from omlt_dca.engine.heuristics.heuristic import Heuristic, Report, Task
from omlt_dca.engine.heuristics.landscape import Landscape
from omlt_dca.engine.local.dca import offer
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.problem.stages import LinearMap, Smoothing
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.graph import Array

# So many of the best points are kept, and this share of a round's chains begins near one of them.
HOMES, VARIED = 32, 0.7
# The most steps for which a decision is held after it has changed.
TENURE = 8


@dataclass(frozen=True)
class Homes:
    """The best distinct points of some rounds, as columns, with the best first."""

    points: Array
    costs: Array
    rounds: int = 0
    idle: int = 0  # the rounds since the last gain

    def joined(self, points: Array, costs: Array) -> "Homes":
        costs, kept = np.unique(np.r_[self.costs, costs].round(5), return_index=True)
        idle = self.idle + 1 if kept[0] < len(self.costs) else 0
        points = np.c_[self.points, points][:, kept[:HOMES]]
        return Homes(points, costs[:HOMES], self.rounds + 1, idle)


class Tabu(Heuristic):
    name, multistart, long_turns = "tabu", True, True

    @cached_property
    def land(self) -> Landscape:
        return self.shared.landscape

    @cached_property
    def simulation(self) -> Simulation:
        return Simulation(self.problem.structure, None, self.land.dtype, np.float32)

    @cached_property
    def signals(self) -> LinearMap:
        """The objective's signals, and then the amounts by which rows are missed."""
        cost = self.problem.host.signals.rows(self.problem.model.layout.objective)
        matrix, offset = self.land.sides
        matrix = sparse.vstack([cost.matrix, matrix], format="csr")
        return LinearMap(matrix, np.r_[cost.offset, offset], self.land.dtype)

    @cached_property
    def work(self) -> Array:
        """Of a step: for the call, and for each chain."""
        own = np.array([1.5e-4, 1.2e-8 * self.land.moves.n])
        return own + 2 * (self.simulation.work + self.signals.work)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """How many chains a round has, and how many steps."""
        chains = int(np.clip(2 * self.work[0] / self.work[1], 4, 128))
        return chains, 20 + self.land.moves.degrees // 2

    def cost(self) -> float | None:
        problem, model = self.problem, self.problem.model
        # Trees and switches have no slopes, and one step cannot keep an equality.
        if model.trees or not model.integer.any() or problem.structure.all("switch"):
            return None
        if not (self.land.usable and model.integer[self.land.decisions].all()):
            return None
        chains, steps = self.shape
        return None if len(self.land.moves.sides) else float(steps * (self.work @ [1, chains]))

    def run(self, task: Task, rng: np.random.Generator, context: Context) -> Report:
        moves, report, end = self.land.moves, Report(), context.work + 0.9 * task.budget
        homes = task.memory or Homes(np.zeros((moves.n, 0)), np.zeros(0))
        while report.starts < task.starts and (not report.starts or context.work < end):
            count = int(min(self.shape[0], task.starts - report.starts))
            u, known = moves.starts(count, rng, context), len(homes.costs)
            assert u is not None  # there are no equalities to meet
            if varied := int(VARIED * count) * bool(known):
                parents = homes.points[:, (known * rng.random(varied) ** 3).astype(int)]
                u[:, :varied] = moves.choices.relabelled(parents, rng)
                moves.shake(u, np.arange(varied), 2, rng, context)
            u, costs = self._search(u.astype(self.land.dtype), rng, context)
            homes, report.starts = homes.joined(u, costs), report.starts + count
            if found := offer(self.problem, context, self.land.point(u[:, costs.argmin()])):
                report.ends.append(found)
                report.trials += np.sort(costs[varied:])[:3].tolist()
            if homes.idle > 2 + homes.rounds / 3:  # new homes will give a second opinion
                report.trials += [homes.costs[0]] * (homes.rounds > homes.idle + 1)
                homes = Homes(u[:, :0], costs[:0])
            context.limits.check()
        report.memory = homes
        return report

    def _search(self, u: Array, rng: np.random.Generator, context: Context) -> tuple[Array, Array]:
        """The best feasible point that each column of u leads to, and its cost, or inf.

        Each chain's slopes are smoothed over a width of its own, which narrows as it goes.
        """
        model, choices, (n, count) = self.problem.model, self.land.moves.choices, u.shape
        rows, steps, chain = model.layout.objective.stop, self.shape[1], np.arange(count)
        context.charge(steps * (self.work @ [1, count]))
        best, least, chosen = u.copy(), np.full(count, np.inf), choices.chosen(u)
        sharpness = np.power(10, rng.uniform(-1, 1, count), dtype=np.float32)
        prices = np.ones((len(self.land.sides[1]), count), u.dtype)
        # A choice is held as a whole.
        group = np.where(choices.of < 0, choices.count + np.arange(n), choices.of)
        held_until = np.zeros((choices.count + n, count), np.float32)
        tenure = 2 + rng.random(count) * min(TENURE, self.land.moves.degrees / 2)
        for step in range(steps):
            x, slopes = self.simulation.run(u, Smoothing(sharpness * 10 ** (step / steps)))
            values = self.signals(x)
            missed, cost = values[rows:] > 0, model.cost(values[:rows])
            feasible = ~missed.any(axis=0)
            better = feasible & (cost < least)
            best[:, better], least[better] = u[:, better], cost[better]
            if context.limits.remaining() <= 0:
                break
            prices *= np.where(missed, 1.4, 1 - 0.15 * feasible)
            values[model.layout.cost], values[rows:] = 1, missed * prices.clip(1e-9, 1e6, prices)
            self.signals.pull(values, seed := np.zeros(x.shape, x.dtype))
            gradient = self.simulation.backward(slopes, seed)
            moved = self._step(u, chosen, gradient, held_until[group] > step)
            held_until[group[moved], chain] = step + 2 + tenure * rng.random(count)
        return best, least

    def _step(self, u: Array, chosen: Array, gradient: Array, held: Array) -> Array:
        """Take each chain's best unit step, in place. Returns the variables that were stepped.

        `chosen` has the member of each choice that is 1, and gives way to one that is switched on.
        """
        moves, choices, chain = self.land.moves, self.land.moves.choices, np.arange(u.shape[1])
        rise = gradient - (gradient[chosen, chain] * (chosen >= 0))[choices.of]
        floor = np.where((choices.of < 0) | choices.optional[choices.of], moves.lower, 1)
        rise[held | (u >= moves.upper[:, None])] = np.inf
        fall = np.where(held | (u <= floor[:, None]), np.inf, -gradient)
        moved = np.minimum(rise, fall).argmin(axis=0)
        chain = chain[np.minimum(rise[moved, chain], fall[moved, chain]) < np.inf]
        own = moved[chain]
        up, choice = rise[own, chain] < fall[own, chain], choices.of[own]
        rival = chosen[choice, chain]
        u[own, chain] += 2 * up - 1
        u[rival[rival >= 0], chain[rival >= 0]] = 0
        chosen[choice, chain] = np.where(up & (choice >= 0), own, -1)
        return moved
