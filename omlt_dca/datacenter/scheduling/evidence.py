"""With no market to ask, a plan may leave its baseline as far as the history carries.

Where the operator gives wider limits, it goes on with a cautious estimate of its own effect.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca._names import name_key
from omlt_dca.datacenter.conditions import Conditions
from omlt_dca.datacenter.limits import Polytope, each_hour, onto_totals
from omlt_dca.datacenter.scheduling.requests import Day, Demand
from omlt_dca.datacenter.surrogate.base import Surrogate
from omlt_dca.datacenter.surrogate.charges.surrogate import ChargeSurrogate
from omlt_dca.datacenter.surrogate.prices.surrogate import PriceSurrogate

# How far a total or a condition is outside the history, as a share of its range there.
EDGE = 0.01  # samples stop just short of the ends that they were drawn between
FAR = 0.3  # from the edge to here, the plan's room to move shrinks to nothing
LEAST_SPAN = 0.05  # of the value, so that one that hardly varied has some range
UNUSED = 0.1  # of the largest load: limits that go unused by more get a warning
# As the share of like hours that spiked goes through this range, a plan falls back from the
# surrogate's minimum to a mixture of calm samples.
SPIKE_SHARES = (0.1, 0.8)
_NOTICED_MW = 0.01


@dataclass(frozen=True, eq=False)
class Support:
    """`limits` are those that a plan may use. They are never empty.

    `lower` and `upper`, (hours, sites), are each load's range while its hour's total stays. If the
    limits go beyond the history, `seen` (2, hours, sites) is the range that it supports.
    """

    limits: Polytope
    lower: np.ndarray
    upper: np.ndarray
    warnings: tuple[str, ...] = ()
    seen: np.ndarray | None = None

    @classmethod
    def everywhere(cls, limits: Polytope, baseline: np.ndarray) -> "Support":
        lower, upper = (side[: baseline.size] for side in (limits.lower, limits.upper))
        return cls(limits, lower.reshape(baseline.shape), upper.reshape(baseline.shape))

    def verdict(self, plan: np.ndarray, baseline: np.ndarray) -> dict[str, Any]:
        """A schedule's `warnings`, and its `extrapolated_hours`, which count from 1."""
        least, most = (plan, plan) if self.seen is None else self.seen
        outside = np.maximum(least - plan, plan - most).max(axis=1) > _NOTICED_MW
        hours = np.flatnonzero(outside & (abs(plan - baseline).max(axis=1) > _NOTICED_MW)) + 1
        beyond = (
            f"In {len(hours)} of {len(plan)} hour(s), your limits let loads go beyond the history. "
            "There the plan rests on a cautious estimate of your own effect on prices."
        )
        warnings = self.warnings + (beyond,) * bool(len(hours))
        return {"warnings": warnings, "extrapolated_hours": tuple(hours.tolist())}


def informed(surrogate: Surrogate, conditions: Conditions, baseline: np.ndarray) -> Conditions:
    """Tie known prices to the baseline. They stand in for any context that is missing."""
    if conditions.prices is None:
        return conditions
    if not isinstance(surrogate, PriceSurrogate):
        raise ValueError("Known prices need a surrogate of the prices. Train with --fit prices.")
    if conditions.prices.shape != baseline.shape:
        raise ValueError(f"Give a price for each of the {len(surrogate.sites)} sites.")
    given, medians = set(map(name_key, conditions.columns)), surrogate.features.centre
    typical = {
        name: np.full(len(baseline), value)
        for name, value in zip(surrogate.context, medians, strict=True)
        if name_key(name) not in given
    }
    return replace(conditions, columns=conditions.columns | typical, baseline=baseline)


def find_support(surrogate: Surrogate, request: Day | Demand, baseline: np.ndarray) -> Support:
    """`baseline` is (hours, sites), and within the request's limits."""
    limits, conditions, domain = request.polytope(), request.conditions, surrogate.domain
    sites = len(surrogate.sites)
    wider = max(
        (domain.lower[:sites] - request.lower).max(), (request.upper - domain.upper[:sites]).max()
    )
    beyond = wider > _NOTICED_MW if request.beyond_history is None else request.beyond_history
    names = ["the total MW", *surrogate.context]
    values = np.column_stack([baseline.sum(axis=1), conditions.matrix(surrogate.context)])
    least, most = _ranges(surrogate)
    span = np.maximum(most - least, LEAST_SPAN * abs(most)) + 1e-12
    excess = np.maximum(np.maximum(least - values, values - most), 0) / span
    # To go on, a plan needs each site's price: known, or learned from more than the total charge.
    record, known = surrogate.record, conditions.prices is not None
    informative = known or record.get("own_effect") or record.get("site_prices", True)
    goes_on = beyond and isinstance(surrogate, PriceSurrogate) and informative
    excess[:, 1:] *= not known
    if goes_on:
        excess *= [False, *(name not in record.get("forecasts", ()) for name in names[1:])]
    warnings = [
        f"In {(outside > EDGE).sum()} of {len(values)} hour(s), {name} is outside "
        f"the history's {low:.4g} to {high:.4g}: it reaches {column[outside.argmax()]:.4g}. There "
        "the prediction is an extrapolation, and the plan stays at or near the baseline."
        for name, column, outside, low, high in zip(
            names, values.T, excess.T, least, most, strict=True
        )
        if outside.max() > EDGE
    ]
    if beyond and not goes_on and wider > UNUSED * domain.upper[:sites].max():
        warnings.append(
            "The plan stays within the history, which is narrower than your limits. To use them, "
            "train with --fit prices on a history that has each site's price."
        )
    if not isinstance(surrogate, PriceSurrogate):
        inside = excess.max(axis=1) <= EDGE
        near, more = _near_samples(surrogate, limits, baseline, conditions, inside)
        return replace(Support.everywhere(near, baseline), warnings=(*warnings, *more))
    reach = np.interp(excess.max(axis=1), [EDGE, FAR], [1, 0])
    totals_move = request.may_wait and not goes_on
    found = _near_habit(surrogate, limits, baseline, conditions, reach, totals_move)
    if goes_on:
        ends = _around(baseline, np.array([request.lower, request.upper]), reach)
        wide = Support.everywhere(limits.within(*ends.reshape(2, -1)), baseline)
        found = replace(wide, seen=np.array([found.lower, found.upper]))
    return replace(found, warnings=(*warnings, *record["warnings"]))


def _ranges(surrogate: Surrogate) -> np.ndarray:
    """The least and the most of the total, and of each condition."""
    if isinstance(surrogate, PriceSurrogate):
        features = surrogate.features
        return np.column_stack([surrogate.habit.totals, [features.lower, features.upper]])
    domain, sites = surrogate.domain, len(surrogate.sites)
    return np.array(
        [[domain.low[0], *domain.lower[sites:]], [domain.high[0], *domain.upper[sites:]]]
    )


def _around(start: np.ndarray, ends: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The ranges `ends` (2, count), made to hold `start` (hours, count), and drawn in to it."""
    room = np.array([np.minimum(ends[0] - start, 0), np.maximum(ends[1] - start, 0)])
    return start + reach[:, None] * room


def _near_habit(
    surrogate: PriceSurrogate,
    limits: Polytope,
    baseline: np.ndarray,
    conditions: Conditions,
    reach: np.ndarray,
    totals_move: bool,
) -> Support:
    """Loads stay in their usual range, and as near to the habit of such hours as they used to."""
    habit, (hours, sites), totals = surrogate.habit, baseline.shape, baseline.sum(axis=1)
    usual = surrogate.usual(totals, conditions)
    loads = _around(baseline, habit.loads, reach)
    strays = _around(baseline - usual, habit.strays, reach)
    limits = limits.within(loads[0].ravel(), loads[1].ravel())
    fixed = limits.within((usual + strays[0]).ravel(), (usual + strays[1]).ravel())
    mixtures = _around((baseline - usual) @ habit.rows.T, habit.row_range, reach)
    if totals_move:
        # With t the hours' totals, the strays are loads - shares * t.
        ends = habit.usual_totals(surrogate.features(conditions), len(surrogate.context))
        least, most = _around(totals[:, None], ends[..., None], reach)[..., 0]
        width, free = len(limits.lower), limits.widen(most)
        shares = usual / np.where(totals > 0, totals, np.inf)[:, None]
        picks = sparse.eye_array(hours, width + hours, k=width)
        loads_of = sparse.eye_array(hours * sites, width + hours)
        strays_of = loads_of - sparse.block_diag(list(shares[:, :, None]), format="csr") @ picks
        free = free.cut(each_hour(np.ones((1, sites)), hours) @ loads_of - picks, 0, 0)
        free = free.cut(picks, least).cut(strays_of, strays[0].ravel(), strays[1].ravel())
        near = free.cut(each_hour(habit.rows, hours) @ strays_of, *mixtures.reshape(2, -1))
    else:
        mixtures += usual @ habit.rows.T
        near = fixed.cut(each_hour(habit.rows, hours), *mixtures.reshape(2, -1))
    box = Support.everywhere(fixed, baseline)
    return Support(near, np.minimum(box.lower, baseline), np.maximum(box.upper, baseline))


def _near_samples(
    surrogate: Surrogate,
    limits: Polytope,
    baseline: np.ndarray,
    conditions: Conditions,
    inside: np.ndarray,
) -> tuple[Polytope, list[str]]:
    """Hours `inside` the history keep to its domain, and the others to the baseline."""
    domain, (hours, sites) = surrogate.domain, baseline.shape
    rows, given = domain.rows.toarray(), conditions.matrix(surrogate.context)
    box = np.array([domain.lower, domain.upper])[:, None, :sites]
    ends = np.array([domain.low, domain.high])[:, None] - given @ rows[:, sites:].T
    start = baseline @ rows[:, :sites].T
    # The total was judged already, with a little slack.
    ends[:, :, 0] = np.minimum(ends[0, :, 0], start[:, 0]), np.maximum(ends[1, :, 0], start[:, 0])
    box = np.where(inside[:, None], box, baseline)
    ends = np.where(inside[:, None], ends, [[[-np.inf]], [[np.inf]]])
    near = limits.within(*box.reshape(2, -1))
    near = near.cut(each_hour(rows[:, :sites], hours), *ends.reshape(2, -1))
    if near.minimise(np.zeros(0)) is not None:
        return near, []
    return limits.within(baseline.ravel(), baseline.ravel()), [
        "No allocation within these limits is near the history, so the plan is the baseline. "
        "Change the request, train on a wider history, or allow market calls."
    ]


def away_from_spikes(
    surrogate: Surrogate,
    limits: Polytope,
    plan: np.ndarray,
    conditions: Conditions,
    baseline: np.ndarray | None = None,
) -> np.ndarray:
    """Draw each hour of `plan` towards calm samples, the further the more like hours spiked.

    The cheapest calm samples may lie at the very edge of a jump, where the surrogate foresees a
    loss against `baseline`. Then the baseline is calm too, and so is the point halfway to it.
    """
    if not isinstance(surrogate, ChargeSurrogate) or surrogate.spikes is None:
        return plan
    levels = np.column_stack([plan.sum(axis=1), conditions.matrix(surrogate.context)])
    retreats = np.interp(surrogate.spikes.shares(levels), SPIKE_SHARES, [0, 1])
    if not retreats.any():
        return plan
    safer, box = plan.copy(), Support.everywhere(limits, plan)
    for hour in np.flatnonzero(retreats):
        safer[hour] += retreats[hour] * (surrogate.spikes.calm_loads(levels[hour]) - plan[hour])
    nearest = limits.nearest(onto_totals(safer, levels[:, 0], box.lower, box.upper).ravel())
    if nearest is None:
        return plan
    safer = nearest.reshape(plan.shape)
    if baseline is not None and surrogate.risk(safer, baseline, conditions).sum() >= 0:
        return (safer + baseline) / 2
    return safer
