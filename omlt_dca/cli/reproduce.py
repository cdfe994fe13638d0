"""Rerun the paper's two studies from scratch, and draw its four figures.

It needs the 'keras' and 'plots' extras.
"""

import argparse
from pathlib import Path
from typing import Any

from omlt_dca.cli.options import COUNT, add_seed, given
from omlt_dca.cli.report import Folder, Output, Report

EXAMPLE = "omlt-dca reproduce --output figures"

_QUICK = {"cases": 2, "iteration_limit": 100, "shrink": 40}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", default="figures", type=Folder, metavar="FOLDER", help="(default: figures)")
    add("--cases", type=COUNT, help="baselines in the 118-bus study (default: 50)")
    add("--iteration-limit", type=COUNT, metavar="N", help="of a 118-bus run (default: 10000)")
    add("--quick", action="store_true", help="a trial with few samples, cases and iterations")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> Report:
    from omlt_dca.datacenter.paper.figures import figure_paths, reproduce
    from omlt_dca.datacenter.paper.studies import StudySize

    options = given(arguments, "cases", "iteration_limit", "seed")
    found, draw = reproduce(StudySize(**(_QUICK if arguments.quick else {}) | options))
    found["figures"] = [str(path) for path in figure_paths(Path(arguments.output))]
    lines = [*map(_small, found["pjm5"]), _large(found["ieee118"])]
    figures = Output(arguments.output, lambda path: draw(Path(path)), "\n".join(found["figures"]))
    return Report(found, "\n".join(lines), outputs=(figures,))


def _small(study: dict[str, Any]) -> str:
    chosen = study["chosen"]
    return (
        f"5-bus, limits {study['reading']}: Big-M proves ${study['big_m_charge']:,.2f}. "
        f"The paper's method reaches that from {study['starts_at_optimum']} of {study['starts']} "
        f"starts. Its best run is off by {chosen['gap']:.1e} after {chosen['iterations']:,} "
        f"iterations, and the default method by {study['default_gap']:.1e}."
    )


def _large(study: dict[str, Any]) -> str:
    return (
        f"118-bus: no worse than the baseline in {study['no_worse']} of {study['cases']} cases, "
        f"with a median saving of {study['median_saving']:.1%}. {study['converged']} runs "
        f"converged, and the median run took {study['median_iterations']:,.0f} iterations."
    )
