"""Schedule data centers against an electricity market whose prices their own load moves."""

from omlt_dca.datacenter.bilevel import solve_bilevel
from omlt_dca.datacenter.cases import load_case
from omlt_dca.datacenter.day import Day
from omlt_dca.datacenter.day_scheduling import schedule_day
from omlt_dca.datacenter.demand import Demand
from omlt_dca.datacenter.history import History, read_history
from omlt_dca.datacenter.market import InfeasibleLoadError
from omlt_dca.datacenter.plots import plot_schedule
from omlt_dca.datacenter.scheduling import schedule
from omlt_dca.datacenter.simulation import simulate
from omlt_dca.datacenter.surrogate import load_surrogate
from omlt_dca.datacenter.training import train

__all__ = [
    "Day",
    "Demand",
    "History",
    "InfeasibleLoadError",
    "load_case",
    "load_surrogate",
    "plot_schedule",
    "read_history",
    "schedule",
    "schedule_day",
    "simulate",
    "solve_bilevel",
    "train",
]
