"""The method as published: Algorithm 2 picks the penalty, and Algorithm 1 runs from one start.

The paper has no integer variables. They are held while DCA runs, and improved afterwards.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from omlt_dca.engine import tolerances
from omlt_dca.engine.backends.program import Status
from omlt_dca.engine.local.condensed import Iterate
from omlt_dca.engine.local.dca import is_complementary, offer, run_dca
from omlt_dca.engine.local.host_rows import nearest_point
from omlt_dca.engine.local.integers import improve_integers
from omlt_dca.engine.local.penalty import LEAST_PENALTY, Penalty, rho_unit, threshold
from omlt_dca.engine.local.regions import walk
from omlt_dca.engine.local.rounding import Rounder
from omlt_dca.engine.local.subproblem import Subproblem
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.runtime.events import Journal, Reason, Stop
from omlt_dca.engine.runtime.incumbents import Ledger
from omlt_dca.engine.settings import Settings
from omlt_dca.network.graph import Array

ITERATION_LIMIT = 100_000
# Steps gain about 1e-7 for thousands of iterations, so the default must lie well below that.
TOLERANCE = 1e-11
# The paper advises 1.2 to 2 times the threshold, and its experiments use this.
MARGIN = 1.5
RAISE_BY, MOST_RAISES, STEP_BACK = 2.0, 30, 10
# A neuron whose input is always 0 would make Algorithm 2 sample for ever.
MOST_SAMPLES = 20
# DCA only nears its vertex. The region finish may close a gap this small, and no more.
ARRIVED = 1e-4


@dataclass
class PaperRule:
    """Stop when f stops falling. If y'v is not yet 0 then, raise rho, step back and go on."""

    subproblem: Subproblem
    penalty: Penalty
    tolerance: float
    raises_left: int
    pricing_rounds: float = np.inf

    def __post_init__(self) -> None:
        self.previous = np.inf  # the start is no solution of a sub-problem, so f may rise from it
        self.anchors: deque[Array] = deque(maxlen=STEP_BACK)
        self.steps = 0

    def next_anchor(self, iterate: Iterate, penalised: float) -> Array | None:
        fall, self.previous = self.previous - penalised, penalised
        self.anchors.append(iterate.a)
        self.steps += 1
        if self.steps.bit_count() == 1:
            _reject_ray(self.subproblem)
        if fall > self.tolerance or self.tolerance == 0:
            return iterate.a
        if is_complementary(iterate) or not self.raises_left:
            return None
        self.penalty, self.previous = self.penalty.times(RAISE_BY), np.inf
        self.raises_left -= 1
        return self.anchors[0]


def solve_as_published(problem: Problem, settings: Settings, start: Array, ledger: Ledger) -> None:
    rho, given = settings.rho, np.isfinite(start)
    if rho is None or not given.all():
        with ledger.phase("penalty"):
            sample, rho_bar = _algorithm_2(problem, np.random.default_rng(settings.seed), ledger)
        start = np.where(given, start, sample)
        if rho is None:
            ledger.rho_bar, rho = rho_bar, max(MARGIN * rho_bar, LEAST_PENALTY * rho_unit(problem))
    tolerance = TOLERANCE if settings.tolerance is None else settings.tolerance / problem.units.cost
    start, integer = Rounder(problem, ledger)(start), problem.model.integer
    offer(problem, ledger, problem.clip(start))  # time may run out in the first step
    subproblem, raises = Subproblem(problem, ledger, start), 0 if settings.rho else MOST_RAISES
    rule = PaperRule(subproblem, Penalty.published(problem, rho), tolerance, raises)
    with ledger.phase("dca"):
        last = run_dca(subproblem, problem.neuron_inputs(start), rule)
    too_low = isinstance(last, Iterate) and not is_complementary(last)
    if too_low and settings.rho:
        ledger.remarks.append(
            f"The penalty rho = {settings.rho:.6g} is too low: DCA ended at a point that is not "
            "complementary. Raise rho, or leave it out."
        )
        return
    with ledger.phase("regions"):
        if last is Status.FAILED:
            ledger.remarks.append("No solver took a step of DCA, so the region finish went on.")
            walk(problem, subproblem.z, ledger)
        else:
            _certify(problem, subproblem.z, ledger)
    if integer.any():
        with ledger.phase("integers"):
            found = ledger.best.candidate if ledger.best else None
            improve_integers(problem, subproblem.z, found, ledger, set())


def _algorithm_2(
    problem: Problem, rng: np.random.Generator, journal: Journal
) -> tuple[Array, float]:
    """A sampled point off the kinks, and the threshold from its region."""
    low, high = problem.working
    samples, rounded = [], Rounder(problem, journal)
    for _ in range(MOST_SAMPLES):
        z = rounded(nearest_point(problem, rng.uniform(low, high), journal))
        kinks = int((abs(problem.neuron_inputs(z)) <= tolerances.KINK).sum())
        region = Subproblem(problem, journal, z).restricted()
        solved = isinstance(region, Iterate)
        samples.append((not solved, kinks, z, region))
        if solved and not kinks:
            break
    _, _, z, region = min(samples, key=lambda sample: sample[:2])
    return z, threshold(problem, region) if isinstance(region, Iterate) else 0.0


def _reject_ray(subproblem: Subproblem) -> None:
    """DCA would follow an unbounded region for ever, in small steps."""
    problem, model = subproblem.problem, subproblem.problem.model
    if not np.isfinite(model.upper - model.lower).all():
        region = Subproblem(problem, subproblem.journal, subproblem.z).restricted()
        if region is Status.UNBOUNDED:
            raise Stop(Reason.UNBOUNDED)


def _certify(problem: Problem, z: Array, ledger: Ledger) -> None:
    """Grade DCA's end point, without letting the finish find a different answer."""
    aside = Journal(ledger.deadline)
    found = walk(problem, z, aside)
    ledger.failures += aside.failures
    cost, violation = problem.evaluate(z)
    if found and (found.cost >= cost - ARRIVED or violation > tolerances.FEASIBLE):
        ledger.conclude(found)
    elif found:
        ledger.remarks.append(
            "DCA stopped short of a stationary point. Lower the tolerance or rho."
        )
