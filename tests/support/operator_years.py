"""Simulated years of an operator's history, in which the true prices are known."""

from dataclasses import replace

import numpy as np

from omlt_dca.datacenter import History, InfeasibleLoadError, load_case

START = np.datetime64("2025-01-01T00:00")


def _drift(rng, count, spread, memory):
    """An autoregressive series with this standard deviation."""
    series, shocks = np.zeros(count), rng.normal(0, spread * np.sqrt(1 - memory**2), count)
    series[0] = rng.normal(0, spread)
    for at in range(1, count):
        series[at] = memory * series[at - 1] + shocks[at]
    return series


class SmoothYear:
    """Each site's price follows fuel and wind, rises with its load, and jumps past a limit."""

    def __init__(self, sites=4, days=60, seed=0):
        rng, hours = np.random.default_rng(seed), 24 * days
        wave = np.sin((np.arange(hours) % 24 - 9) * np.pi / 12)
        fuel = np.exp(_drift(rng, days, 0.2, 0.7)).repeat(24)
        self.context = {"fuel": fuel, "wind": rng.uniform(0, 1, hours)}
        level, windy = rng.uniform(25, 35, sites), rng.uniform(0, 40, sites)
        self.base = np.outer(fuel * (1 + 0.2 * wave), level) - np.outer(self.context["wind"], windy)
        self.limit, self.jump = rng.uniform(52, 62, sites), rng.uniform(5, 15, sites)
        self.totals = sites * (50 + 4 * wave + rng.normal(0, 1, hours))
        self.habit = self.totals[:, None] * rng.dirichlet(np.full(sites, 25), hours)
        self.noise = rng.normal(0, 0.5, self.habit.shape)
        self.times = START + np.arange(hours) * np.timedelta64(60, "m")
        self.sites = tuple(f"site{at}" for at in range(sites))

    def prices(self, loads, hours):
        steps = 1 / (1 + np.exp((self.limit - loads) / 2))
        return self.base[hours] + 0.06 * loads + self.jump * steps

    def charge(self, loads, hours):
        return float((loads * self.prices(loads, hours)).sum())

    def history(self, days):
        hours = np.arange(24 * days)
        loads, prices = self.habit[hours], self.prices(self.habit[hours], hours) + self.noise[hours]
        context = {name: values[hours] for name, values in self.context.items()}
        charges = (loads * prices).sum(axis=1)
        return History(self.sites, loads, charges, prices, None, context, self.times[hours])


class GridYear:
    """The 118-bus grid, whose own load and two fuels' prices vary. The habit has noise.

    The dearer half of the generators burns gas, and the others coal.
    """

    def __init__(self, days=375, seed=0):
        rng, hours = np.random.default_rng(seed), 24 * days
        self.case = load_case("ieee118")
        costs = self.case.grid.linear
        self.burns_gas = costs > np.median(costs[costs > 0])
        day, hour = np.divmod(np.arange(hours), 24)
        wave = -np.cos((hour - 3) * np.pi / 12)
        season = 0.04 * np.cos(day * 4 * np.pi / 365) - 0.02 * ((day + 2) % 7 >= 5)
        self.context = {
            "background": 0.85 + 0.09 * wave + season + _drift(rng, hours, 0.015, 0.9),
            "gas": np.exp(_drift(rng, days, 0.2, 0.9))[day],
            "coal": np.exp(_drift(rng, days, 0.08, 0.9))[day],
        }
        self.totals = 450 + 50 * wave + rng.normal(0, 10, hours)
        shares = rng.dirichlet(100 * rng.dirichlet(np.full(10, 40)), hours)
        self.habit = np.clip(self.totals[:, None] * shares, self.case.lower, self.case.upper)
        self.totals = self.habit.sum(axis=1)
        self.times = START + np.arange(hours) * np.timedelta64(60, "m")

    def fuel(self, hour, burns_gas):
        return np.where(burns_gas, self.context["gas"][hour], self.context["coal"][hour])

    def case_at(self, hour):
        grid = self.case.grid
        costs = grid.linear * self.fuel(hour, self.burns_gas)
        return replace(self.case, grid=replace(grid, linear=costs))

    def history(self, days):
        """Hours that the grid could not serve are left out."""
        prices = {}
        for hour in range(24 * days):
            if hour % 24 == 0:
                market = self.case_at(hour).market()
            try:
                prices[hour] = market(self.habit[hour], self.context["background"][hour])
            except InfeasibleLoadError:
                continue
        hours, paid = list(prices), np.array(list(prices.values()))
        context = {name: values[hours] for name, values in self.context.items()}
        loads = self.habit[hours]
        charges = (loads * paid).sum(axis=1)
        return History(self.case.sites, loads, charges, paid, None, context, self.times[hours])
