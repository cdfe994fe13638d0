"""The plan that the surrogate likes best, for one hour or for many. Plans are (hours, sites)."""

from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from omlt_dca.datacenter.scheduling.descent import PlanSearch
from omlt_dca.datacenter.scheduling.evidence import (
    Support,
    away_from_spikes,
    find_support,
    informed,
)
from omlt_dca.datacenter.scheduling.model import ChargeModel
from omlt_dca.datacenter.scheduling.outcome import DaySchedule, priced
from omlt_dca.datacenter.scheduling.requests import Day, Demand
from omlt_dca.datacenter.surrogate.base import Surrogate
from omlt_dca.datacenter.surrogate.prices.surrogate import PriceSurrogate

MOST_LOADS_FOR_SOLVER = 600  # hours times sites; a larger plan is left to the descent
HOUR_STARTS, DAY_STARTS = 24, 2  # of the solver

Request = TypeVar("Request", Day, Demand)


def prepared(surrogate: Surrogate, request: Request) -> Request:
    """A copy whose baseline is the habit if none was given, with any known prices tied to it."""
    request, baseline = copy(request), np.atleast_2d(request.baseline)
    request.conditions = informed(surrogate, request.conditions, baseline)
    surrogate.evaluate(baseline, request.conditions)  # it refuses what does not fit
    if isinstance(surrogate, PriceSurrogate) and not request.has_baseline:
        request.baseline = request.nearest(surrogate.usual(request.totals, request.conditions))
        baseline = np.atleast_2d(request.baseline)
        request.conditions = informed(surrogate, request.conditions, baseline)
    return request


def plan_hours(
    surrogate: Surrogate,
    request: Day | Demand,
    seed: int,
    time_limit: float | None,
    *,
    asking: bool,
) -> DaySchedule:
    """Plan a `prepared` request. With no market that we will be `asking`, keep to the evidence."""
    baseline = np.atleast_2d(request.baseline)
    if asking:
        support = Support.everywhere(request.polytope(), baseline)
    else:
        support = find_support(surrogate, request, baseline)
    if support.seen is not None:  # prices steepen beyond the loads that the history supports
        request.conditions = replace(request.conditions, baseline=baseline, edge=support.seen[1])
    conditions = request.conditions
    plans, interrupted = _search(surrogate, support, request, seed, time_limit)
    plan = min(
        [baseline, *plans], key=lambda each: surrogate.risk(each, baseline, conditions).sum()
    )
    if not asking:
        plan = away_from_spikes(surrogate, support.limits, plan, conditions, baseline)
    return predicted(surrogate, request, plan, support, interrupted)


def predicted(
    surrogate: Surrogate,
    request: Day | Demand,
    plan: np.ndarray,
    support: Support,
    interrupted: bool,
) -> DaySchedule:
    """Leave the baseline only if the surrogate's cautious estimate says that `plan` is cheaper."""
    baseline, conditions = np.atleast_2d(request.baseline), request.conditions
    plan = request.fitted(plan)
    if surrogate.risk(plan, baseline, conditions).sum() >= 0:
        plan = baseline
    return DaySchedule(
        priced(surrogate, plan, conditions),
        priced(surrogate, baseline, conditions),
        interrupted=interrupted,
        saving_margin=surrogate.saving_margin(plan, baseline, conditions),
        **support.verdict(plan, baseline),
    )


def _search(
    surrogate: Surrogate, support: Support, request: Day | Demand, seed: int, seconds: float | None
) -> tuple[list[np.ndarray], bool]:
    """Locally cheapest plans, and whether Ctrl-C cut their search short.

    The solver finds the exact vertices of a charge network, which pays for its Pyomo model up to a
    day or two. A smooth price network has no vertices, so on many hours a descent does as well.
    """
    baseline, conditions = np.atleast_2d(request.baseline), request.conditions
    is_day, is_smooth = isinstance(request, Day), isinstance(surrogate, PriceSurrogate)
    if is_day and (is_smooth or baseline.size > MOST_LOADS_FOR_SOLVER):
        search = PlanSearch(surrogate.hourly_risk(baseline, conditions), support, baseline, seconds)
        try:
            search.run(seed, coupled=len(support.limits.low) > len(baseline))
        except KeyboardInterrupt:
            return [search.best], True
        return [search.best], False
    model = ChargeModel(surrogate, support.limits, conditions, baseline=baseline)
    start, starts = (baseline.ravel(), DAY_STARTS) if is_day else (None, HOUR_STARTS)
    minima = model.minima(start, starts=starts, seed=seed, time_limit=seconds)
    return [each.reshape(baseline.shape) for each in minima], model.interrupted
