"""Schedule one hour. Here the market is only a function from MW per site to prices per site."""

from itertools import zip_longest
from typing import Any

import numpy as np

from omlt_dca.datacenter.market.clearing import InfeasibleLoadError, PriceFunction
from omlt_dca.datacenter.polytope import Polytope
from omlt_dca.datacenter.scheduling.correction import MarketSearch
from omlt_dca.datacenter.scheduling.demand import Demand, fitted
from omlt_dca.datacenter.scheduling.model import ChargeModel
from omlt_dca.datacenter.scheduling.outcome import Schedule, priced
from omlt_dca.datacenter.scheduling.queries import MarketQueries, Quote
from omlt_dca.datacenter.surrogate.stored import Surrogate

MARKET_CALLS = 25
MAX_MARKET_CALLS = 1000  # each step looks at all earlier quotes
_STARTS = 24


def schedule(
    surrogate: Surrogate,
    demand: Demand,
    market: PriceFunction | None = None,
    *,
    market_calls: int = MARKET_CALLS,
    seed: int = 0,
    time_limit: float | None = None,
) -> Schedule:
    """Find a cheap allocation that meets `demand`.

    With a `market`, the result is checked there in at most `market_calls` calls, and costs no more
    than the baseline. With none, or with no calls, it stays where the surrogate has data, and its
    saving is only predicted. `time_limit` bounds each search for the surrogate's minima.
    """
    check_request(surrogate, demand, market_calls, seed)
    hour, limits = [demand.background], demand.polytope()
    options: dict[str, Any] = {"starts": _STARTS, "seed": seed, "time_limit": time_limit}
    if market is None or not market_calls:
        model = ChargeModel(surrogate, near_data(surrogate, limits, hour), hour)
        minima = model.minima(model.solve(**options))
        return _predicted(surrogate, demand, minima, model.interrupted)
    # A market can refute a hope, so the ensemble's best case is worth trying beside its worst.
    pools, iterates = [], []
    for output in ("worst_charge", "low_charge"):
        model = ChargeModel(surrogate, limits, hour, output=output)
        results = model.solve(**options)
        pools.append(model.minima(results))
        iterates += model.iterates
        if model.interrupted:
            return _predicted(surrogate, demand, pools[0], interrupted=True)
    candidates = [loads for rank in zip_longest(*pools) for loads in rank if loads is not None]
    candidates += _by_prediction(surrogate, demand, iterates)
    queries = MarketQueries(market, demand, market_calls)
    return checked_schedule(surrogate, queries, candidates, queries.ask(demand.baseline), seed)


def check_request(surrogate: Surrogate, demand: Demand, market_calls: int, seed: int) -> None:
    if not 0 <= market_calls <= MAX_MARKET_CALLS:
        raise ValueError(f"Allow 0 to {MAX_MARKET_CALLS} market calls, not {market_calls}.")
    if seed < 0:
        raise ValueError(f"The seed must be 0 or more, not {seed}.")
    surrogate.predict(demand.baseline, demand.background)  # it refuses inputs that do not fit


def near_data(surrogate: Surrogate, limits: Polytope, backgrounds: list[float | None]) -> Polytope:
    """Keep every hour's inputs within the ranges that the history covers."""
    domain, sites, hours = surrogate.domain, len(surrogate.sites), len(backgrounds)
    given = np.array([[level] * surrogate.has_background for level in backgrounds], dtype=float)
    shift = (given @ domain.rows[:, sites:].T).ravel()
    near = limits.within(np.tile(domain.lower[:sites], hours), np.tile(domain.upper[:sites], hours))
    rows = np.kron(np.eye(hours), domain.rows[:, :sites])
    near = near.cut(rows, np.tile(domain.low, hours) - shift, np.tile(domain.high, hours) - shift)
    if not domain.covers_background(given) or near.minimise(np.zeros(0)) is None:
        levels = f" and backgrounds of {domain.lower[-1]:.4g} to {domain.upper[-1]:.4g}"
        raise ValueError(
            "No allocation within these limits is near the history, which has totals of "
            f"{domain.low[0]:.6g} to {domain.high[0]:.6g} MW{levels * surrogate.has_background}. "
            "Change the request, train on a wider history, or allow market calls."
        )
    return near


def checked_schedule(
    surrogate: Surrogate,
    queries: MarketQueries,
    candidates: list[np.ndarray],
    baseline: Quote | None,
    seed: int,
) -> Schedule:
    """Spend the rest of the market calls. On Ctrl-C, keep the best quote so far."""
    search, demand, interrupted = MarketSearch(surrogate, queries, seed), queries.demand, False
    try:
        search.run(candidates)
        best = search.settle(baseline)
    except KeyboardInterrupt:
        if queries.best is None:
            raise
        best, interrupted = queries.best, True
    if best is None:
        raise InfeasibleLoadError(
            f"The grid could serve none of the {len(queries.asked)} allocations of "
            f"{demand.total:g} MW that were tried. Lower the total, or allow more market calls."
        )
    return Schedule(
        **vars(priced(surrogate, demand, best)),
        baseline=priced(surrogate, demand, baseline or demand.baseline),
        market_calls=len(queries.asked),
        interrupted=interrupted,
    )


def _predicted(
    surrogate: Surrogate, demand: Demand, minima: list[np.ndarray], interrupted: bool
) -> Schedule:
    """Leave the baseline only for an allocation whose worst case is better than its own."""
    best = _by_prediction(surrogate, demand, [demand.baseline, *minima[:1]])[0]
    if best is not demand.baseline:
        best = fitted(best, demand)
    return Schedule(
        **vars(priced(surrogate, demand, best)),
        baseline=priced(surrogate, demand, demand.baseline),
        interrupted=interrupted,
    )


def _by_prediction(
    surrogate: Surrogate, demand: Demand, points: list[np.ndarray]
) -> list[np.ndarray]:
    if not points:
        return []
    worst = surrogate.predict(points, demand.background).worst
    return [points[at] for at in np.argsort(worst, kind="stable")]
