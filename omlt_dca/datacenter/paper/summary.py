"""Run both studies, draw them, and put their figures in plain numbers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca._support import require
from omlt_dca.datacenter.paper.figures import draw_all, price_changes
from omlt_dca.datacenter.paper.large import LargeCase, large_study, large_surrogate
from omlt_dca.datacenter.paper.runs import StudySize
from omlt_dca.datacenter.paper.small import SmallStudy, small_studies

_MATCHED = 1e-6  # the paper's gap to Big-M


def reproduce(size: StudySize) -> tuple[dict[str, Any], Callable[[Path], None]]:
    """The studies' results, and a function that draws their figures in a folder."""
    if size.cases < 1 or size.iteration_limit < 1:
        raise ValueError("Ask for at least one case and one iteration.")
    require("matplotlib", "plots")
    require("networkx", "plots")
    small = small_studies(size)
    large = large_study(large_surrogate(size), size)
    found = {"pjm5": [_small(each) for each in small], "ieee118": _large(large)}
    return found, partial(draw_all, small, large)


def _small(study: SmallStudy) -> dict[str, Any]:
    runs = [
        {
            "multiple": multiple,
            "iterations": len(run.costs),
            "gap": float(run.costs[-1] / study.optimum - 1),
            "complementary": run.complementary,
            "converged": run.converged,
        }
        for multiple, run in study.runs.items()
    ]
    return {
        "reading": study.reading,
        "total_mw": study.total,
        "big_m_charge": study.optimum,
        "default_gap": study.default / study.optimum - 1,
        "starts": len(study.ends),
        "starts_at_optimum": sum(abs(end / study.optimum - 1) <= _MATCHED for end in study.ends),
        "chosen": next(run for run in runs if run["multiple"] == 1),
        "runs": runs,
    }


def _large(cases: list[LargeCase]) -> dict[str, Any]:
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
