"""Improve a point's integer variables: by moves across regions, and by MILPs around the point."""

from dataclasses import dataclass, replace

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.mixed import solve_mixed
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.big_m import big_m, neuron_ranges
from omlt_dca.engine.local.curved import region_program
from omlt_dca.engine.local.moves import Climber
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.lattice import Lattice
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.context import Context
from omlt_dca.engine.runtime.events import Candidate
from omlt_dca.engine.runtime.limits import Reason, Stop
from omlt_dca.network.graph import Array


@dataclass(frozen=True)
class IntegerSettings:
    """A node limit keeps one hard MILP from taking the whole budget, and is the same anywhere."""

    region_nodes: int = 500
    # With this few neurons of unknown sign, all are freed: Big-M then beats any local search.
    few_neurons: int = 64
    big_m_nodes: int = 3000
    # Neurons and integers together, of which that many nodes nearly always settle.
    few_binaries: int = 40
    # While no point is known, the tree may grow this many times larger.
    persistence: int = 10
    # With more neurons, a neighbourhood frees this many: those nearest to their kinks.
    freed: int = 24
    neighbourhood_nodes: int = 100
    neighbourhoods: int = 5


INTEGERS = IntegerSettings()


def improve_integers(
    problem: Problem, z: Array, found: Candidate | None, context: Context, solved: set[bytes]
) -> Candidate | None:
    """Alternate the MILP within a region and the walk with the integers held, while that gains."""
    integer, climber = problem.model.integer, Climber(Lattice(Host(problem)))
    while True:
        if found and (moved := _climbed(climber, found, context)) is not None:
            better = walk(problem, moved, context, solved)
            found = better if better and better.cost < found.cost else found
        z = z if found is None else found.z
        region = region_program(problem, z)
        start = None if found is None else z
        best = solve_mixed(region, integer, context, start, nodes=INTEGERS.region_nodes)
        if best.status is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)
        if best.x is None:
            return found
        if found and region.value(best.x) >= region.value(z) - tolerances.RESIDUAL:
            found = replace(found, best_integers=best.status is Status.OPTIMAL)
            context.log.record(found)
            return found
        better = walk(problem, np.where(integer, np.rint(best.x), best.x), context, solved)
        if better is None or (found and better.cost >= found.cost - tolerances.GAIN):
            return found
        found = better


def big_m_suits(problem: Problem) -> bool:
    """Whether the networks are small enough to be solved as a MILP, beside the host's integers."""
    return not problem.curved and problem.unstable.sum() <= INTEGERS.few_neurons


def big_m_will_finish(problem: Problem) -> bool:
    """Whether the problem is so small that Big-M's tree is almost sure to end within its limit."""
    binaries = problem.unstable.sum() + problem.model.integer.sum()
    bounded = np.isfinite(neuron_ranges(problem)).all()
    return bool(big_m_suits(problem) and bounded and binaries <= INTEGERS.few_binaries)


def search_neighbourhoods(problem: Problem, best: Candidate | None, context: Context) -> None:
    """Solve Big-M MILPs below the best point's cost: of the whole problem if that is small."""
    unstable, whole = np.flatnonzero(problem.unstable), big_m_suits(problem)
    if whole:
        nodes = INTEGERS.big_m_nodes * (1 if best else INTEGERS.persistence)
        _solve_freed(problem, best, unstable, nodes, context)
    for _ in range(0 if whole or problem.curved else INTEGERS.neighbourhoods):
        if best is not None:
            distances = abs(problem.neuron_inputs(best.z))[unstable]
            freed = np.sort(unstable[np.argsort(distances, kind="stable")[: INTEGERS.freed]])
            best = _solve_freed(problem, best, freed, INTEGERS.neighbourhood_nodes, context)


def _solve_freed(
    problem: Problem, best: Candidate | None, freed: Array, nodes: int, context: Context
) -> Candidate | None:
    """A better point than `best`, if the MILP with these neurons freed finds one."""
    milp = big_m(problem, best.z if best else problem.working[0], freed, context)
    return milp.improve(best, nodes, context) if milp else None


def _climbed(climber: Climber, found: Candidate, context: Context) -> Array | None:
    """A better point by moves of the integers. Those mostly leave the region and its MILP."""
    lattice = climber.lattice
    u, merit = climber.climb(found.z[lattice.free], np.random.default_rng(0), context)
    return lattice.point(u) if merit < found.cost - tolerances.RESIDUAL else None
