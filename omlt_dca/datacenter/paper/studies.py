"""The two studies of Liu and Dvorkin, rerun from scratch with their method.

The 5-bus study runs DCA under several penalties, against the proven optimum of Big-M. The 118-bus
study runs it from random baselines, at the chosen penalty and at five times it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from omlt.neuralnet import ReluBigMFormulation
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory

from omlt_dca._support import progress
from omlt_dca.datacenter.history import History
from omlt_dca.datacenter.market.cases import Case, load_case
from omlt_dca.datacenter.market.clearing import InfeasibleLoadError, Market
from omlt_dca.datacenter.scheduling.model import ChargeModel
from omlt_dca.datacenter.scheduling.requests import Demand
from omlt_dca.datacenter.simulation import simulate
from omlt_dca.datacenter.surrogate.base import Surrogate
from omlt_dca.datacenter.surrogate.training import train

_NO_PENALTY = 1e-8  # of the cost: what rounding leaves of the penalty at a complementary point
MULTIPLES = (0.001, 0.01, 0.1, 1, 5, 20)  # of the chosen penalty
_ITERATION_LIMIT = 20_000
_STARTS = 20  # a descent ends in the nearest ripple of the fit, which need not be the lowest
_MATCHED, _PROVEN = 1e-6, 1e-8  # the paper's gap to Big-M, and one that is well inside it
_SAMPLED_FROM, _LOWER, _TOTAL = 0.7, 0.8, 0.9  # shares of the nominal load
HEAVIER = 5  # times the chosen penalty
_SAMPLED_MW = 100.0  # the most at a site, in the 118-bus samples


@dataclass(frozen=True)
class StudySize:
    """`shrink` divides the samples and the training steps, for a quick look."""

    cases: int = 50
    iteration_limit: int = 10_000
    shrink: int = 1
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Run:
    """The cost and the penalised cost at each iteration, and where DCA ended."""

    rho: float
    costs: np.ndarray
    penalised: np.ndarray
    allocation: np.ndarray
    complementary: bool
    converged: bool


def paper_surrogate(
    case: Case, samples: int, hidden: list[int], steps: int, size: StudySize
) -> tuple[Surrogate, History]:
    """One network, fitted by squared error to the charges of independent uniform loads."""
    seed, steps = size.seed, steps // size.shrink
    simulation = simulate(case, samples // size.shrink, sampling="uniform", seed=seed)
    if simulation.interrupted:
        raise KeyboardInterrupt
    history = simulation.history
    return train(history, fit="plain", hidden=hidden, members=1, steps=steps, seed=seed), history


def run_paper_method(
    model: ChargeModel, start: np.ndarray, rho: float | None, limit: int, seed: int
) -> Run:
    """With `rho` None, Algorithm 2 chooses it."""
    model.iterates.clear()
    results = model.solve(start, method="paper", rho=rho, iteration_limit=limit, seed=seed)
    if model.interrupted:
        raise KeyboardInterrupt
    history = results.extra_info.history[: len(model.iterates)]
    costs, penalised = np.array([(step.objective, step.penalised) for step in history]).T
    complementary = bool(abs(penalised[-1] - costs[-1]) <= _NO_PENALTY * abs(costs[-1]))
    last = model.iterates[-1]
    return Run(history[-1].rho, costs, penalised, last, complementary, len(history) < limit)


@dataclass(frozen=True, eq=False)
class SmallStudy:
    """`optimum` is Big-M's on the surrogate, and `default` that of our default method.

    `ends` are where the paper's method ends from random starts, and `runs` are from the best.
    """

    reading: str
    total: float
    optimum: float
    default: float
    ends: list[float]
    runs: dict[float, Run]

    def summary(self) -> dict[str, Any]:
        """The study in plain numbers."""
        runs = [
            {
                "multiple": multiple,
                "iterations": len(run.costs),
                "gap": float(run.costs[-1] / self.optimum - 1),
                "complementary": run.complementary,
                "converged": run.converged,
            }
            for multiple, run in self.runs.items()
        ]
        return {
            "reading": self.reading,
            "total_mw": self.total,
            "big_m_charge": self.optimum,
            "default_gap": self.default / self.optimum - 1,
            "starts": len(self.ends),
            "starts_at_optimum": sum(abs(end / self.optimum - 1) <= _MATCHED for end in self.ends),
            "chosen": next(run for run in runs if run["multiple"] == 1),
            "runs": runs,
        }


def small_studies(size: StudySize) -> list[SmallStudy]:
    """The paper's text takes its shares of the MW. The authors' run took them of scaled inputs."""
    case = load_case("pjm5")
    sampled = replace(case, lower=_SAMPLED_FROM * case.upper)
    surrogate, history = paper_surrogate(sampled, 10_000, [50, 50], 10_000, size)
    studies = []
    for reading, zero in (("as written", 0.0), ("as run", history.loads.min())):
        lower, typical = (zero + share * (case.upper - zero) for share in (_LOWER, _TOTAL))
        studies.append(_study(reading, surrogate, Demand(typical.sum(), lower, case.upper), size))
    return studies


def _study(reading: str, surrogate: Surrogate, demand: Demand, size: StudySize) -> SmallStudy:
    model = partial(ChargeModel, surrogate, demand.polytope(), output="charge")
    with LoggingIntercept(module="pyomo.core"):  # OMLT warns of its own start values
        big_m = model(formulation=ReluBigMFormulation).pyomo
    exact = SolverFactory("highs").solve(big_m, rel_gap=_PROVEN)
    default = model().solve(seed=size.seed).incumbent_objective
    rng, limit = np.random.default_rng(size.seed), _ITERATION_LIMIT // size.shrink
    starts = [rng.uniform(demand.lower, demand.upper) for _ in range(_STARTS // size.shrink or 1)]
    tried = [run_paper_method(model(), start, None, limit, size.seed) for start in starts]
    ends = [float(run.costs[-1]) if run.complementary else np.inf for run in tried]
    start, chosen = starts[np.argmin(ends)], tried[np.argmin(ends)]
    runs = {
        multiple: chosen
        if multiple == 1
        else run_paper_method(model(), start, multiple * chosen.rho, limit, size.seed)
        for multiple in MULTIPLES
    }
    return SmallStudy(reading, demand.total, exact.incumbent_objective, default, ends, runs)


@dataclass(frozen=True, eq=False)
class LargeCase:
    """Charges are the market's. `charge` is infinite if the grid cannot serve DCA's allocation."""

    baseline: np.ndarray
    baseline_charge: float
    charge: float
    chosen: Run
    heavier: Run


def sampled_case() -> Case:
    """The paper samples loads from a range a little wider than the sites' limits."""
    case = load_case("ieee118")
    return replace(case, lower=0 * case.lower, upper=np.full_like(case.upper, _SAMPLED_MW))


def large_surrogate(size: StudySize) -> Surrogate:
    return paper_surrogate(sampled_case(), 12_500, [200] * 5, 5_000, size)[0]


def large_study(size: StudySize) -> list[LargeCase]:
    case, sampled, surrogate = load_case("ieee118"), sampled_case(), large_surrogate(size)
    market, rng = case.market(), np.random.default_rng([size.seed, 1])  # not the history's draws
    found: list[LargeCase] = []
    with progress(None, "118-bus study", "case", size.cases) as bar:
        while len(found) < size.cases:
            baseline = rng.uniform(sampled.lower, sampled.upper)
            if (before := charge_at(market, baseline)) == np.inf:
                continue
            limits = Demand(baseline.sum(), case.lower, case.upper).polytope()
            model = ChargeModel(surrogate, limits, output="charge")
            limit, seed = size.iteration_limit, size.seed
            chosen = run_paper_method(model, baseline, None, limit, seed)
            heavier = run_paper_method(model, baseline, HEAVIER * chosen.rho, limit, seed)
            after = charge_at(market, chosen.allocation)
            found.append(LargeCase(baseline, before, after, chosen, heavier))
            bar.update()
    return found


def charge_at(market: Market, loads: np.ndarray) -> float:
    try:
        return float(market(loads) @ loads)
    except InfeasibleLoadError:
        return np.inf


def price_changes(cases: list[LargeCase]) -> tuple[LargeCase, np.ndarray]:
    """The case with the largest saving, and its change at every bus."""
    served = [each for each in cases if np.isfinite(each.charge)]
    if not served:
        raise ValueError("The grid could serve none of DCA's allocations. Run more cases.")
    shown = min(served, key=lambda each: each.charge - each.baseline_charge)
    market = load_case("ieee118").market()
    return shown, market.clear(shown.chosen.allocation) - market.clear(shown.baseline)


def large_summary(cases: list[LargeCase]) -> dict[str, Any]:
    """The 118-bus study in plain numbers."""
    savings = np.array([1 - each.charge / each.baseline_charge for each in cases])
    chosen, heavier = np.array([[len(c.chosen.costs), len(c.heavier.costs)] for c in cases]).T
    return {
        "cases": len(cases),
        "no_worse": int((savings >= 0).sum()),
        "median_saving": float(np.median(savings)),
        "converged": sum(each.chosen.converged for each in cases),
        "converged_heavier": sum(each.heavier.converged for each in cases),
        "median_iterations": float(np.median(chosen)),
        "median_iterations_heavier": float(np.median(heavier)),
        "heavier_was_faster": int((heavier < chosen).sum()),
        "largest_price_drop": float(-price_changes(cases)[1].min()),
    }
