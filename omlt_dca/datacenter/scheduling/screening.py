"""Find the market's limits that can bind, so that the bilevel problem needs few binaries."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.datacenter.market.cases import Case
from omlt_dca.datacenter.market.clearing import InfeasibleLoadError
from omlt_dca.datacenter.market.grid import PowerFlow
from omlt_dca.datacenter.polytope import Polytope
from omlt_dca.datacenter.scheduling.demand import Demand
from omlt_dca.datacenter.sites import MW_TOLERANCE

MAX_BILEVEL_BUSES = 3000  # the PTDF is dense here, and the MILP hopeless well before
_ROUNDING = 1e-9  # a distribution factor under this is a zero with rounding error


@dataclass(frozen=True, eq=False)
class MarketLimits:
    """``rows @ (outputs, site loads) <= limit``, each with at most `most_slack` to spare."""

    rows: np.ndarray
    limit: np.ndarray
    most_slack: np.ndarray
    balances: np.ndarray  # islands by (outputs, site loads): these rows equal `other_load`
    other_load: np.ndarray


def binding_limits(case: Case, demand: Demand) -> MarketLimits:
    """Every offer's two limits, and the line limits that an LP can reach."""
    grid, offers = case.grid, len(case.grid.linear)
    if len(grid.buses) > MAX_BILEVEL_BUSES:
        raise ValueError(f"The bilevel solver takes up to {MAX_BILEVEL_BUSES} buses. Use schedule.")
    load = grid.load * (1.0 if demand.background is None else demand.background) + grid.shunt
    supply = load.sum() + demand.total
    # No offer can give more than this, and a finite limit is needed to bound its slack.
    most = np.minimum(grid.offer_max, supply - grid.offer_min.sum() + grid.offer_min + 1)
    lower, upper = np.append(grid.offer_min, demand.lower), np.append(most, demand.upper)
    rows, limit = _line_limits(case, load)
    reachable = np.maximum(rows * lower, rows * upper).sum(axis=1) >= limit
    rows, limit = rows[reachable], limit[reachable]

    islands = grid.balances()
    balances = np.hstack([islands[:, grid.offer_bus], -islands[:, grid.positions(case.buses)]])
    feasible = Polytope.box(lower, upper).cut(balances, islands @ load, islands @ load)
    feasible = feasible.cut(np.arange(len(lower))[None] >= offers, demand.total, demand.total)
    feasible = feasible.cut(rows, high=limit)
    binds = np.array([-_least(feasible, -row) for row in rows]) >= limit - MW_TOLERANCE
    rows, limit = rows[binds], limit[binds]
    slack = limit - np.array([_least(feasible, row) for row in rows])

    outputs, span = np.eye(offers, len(lower)), most - grid.offer_min
    return MarketLimits(
        np.vstack([rows, outputs, -outputs]),
        np.concatenate([limit, most, -grid.offer_min]),
        np.concatenate([slack + MW_TOLERANCE, span, span]),
        balances,
        islands @ load,
    )


def _line_limits(case: Case, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grid, power_flow = case.grid, PowerFlow(case.grid)
    ptdf = power_flow.ptdf(np.arange(len(grid.shift)))
    ptdf[abs(ptdf) < _ROUNDING] = 0
    rows = np.hstack([ptdf[:, grid.offer_bus], -ptdf[:, grid.positions(case.buses)]])
    unserved = power_flow.flows(-load)
    return np.vstack([rows, -rows]), np.append(grid.flow_max - unserved, unserved - grid.flow_min)


def _least(feasible: Polytope, row: np.ndarray) -> float:
    point = feasible.minimise(row)
    if point is None:
        raise InfeasibleLoadError("The grid cannot serve this total at these sites. Lower it.")
    return float(row @ point)
