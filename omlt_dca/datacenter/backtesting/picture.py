"""A picture of a back-test. It needs the 'plots' extra."""

import os

import numpy as np

from omlt_dca._figures import AFTER, BEFORE, figure
from omlt_dca.datacenter.backtesting.replay import Backtest

_MOST_LABELS = 8


def plot_backtest(result: Backtest, path: str | os.PathLike[str]) -> None:
    """Draw the predicted charges against the real ones, and the plans against the habit."""
    days = result.days
    real = np.array([day.real_charge for day in days]) / 1000
    predicted = np.array([day.predicted_charge for day in days]) / 1000
    saved, low, high = (
        np.array([(d.saving.dollars, d.saving.low, d.saving.high) for d in days]).T / 1000
    )
    with figure(path, 10, 4.2) as drawing:
        fit, plans = drawing.subplots(1, 2, width_ratios=[2, 3])
        fit.axline((real[0], real[0]), slope=1, color=BEFORE, zorder=1)
        fit.scatter(real, predicted, s=18, color=AFTER)
        fit.set(xlabel=r"Real charge (\$1,000)", ylabel=r"Predicted charge (\$1,000)")
        fit.set_title("The habit's charge on held-out days")
        places = np.arange(len(days))
        plans.bar(places - 0.2, real, 0.4, color=BEFORE, label="Habit, real")
        spread = {"yerr": abs(np.array([high - saved, saved - low])), "error_kw": {"lw": 0.7}}
        plans.bar(places + 0.2, real - saved, 0.4, color=AFTER, label="Plan, estimated", **spread)
        shown = places[:: -(-len(days) // _MOST_LABELS)]
        plans.set_xticks(shown, [days[at].day for at in shown], rotation=30, ha="right")
        plans.set(
            ylabel=r"Charge (\$1,000)", title="The plan was never run: its charge is an estimate"
        )
        plans.margins(y=0.15)
        plans.legend(loc="upper right", ncols=2)
