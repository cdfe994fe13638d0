"""An OPF that shares no code with ours: PYPOWER's, on the original case file."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matpowercaseframes import CaseFrames
from pypower.api import ppoption, rundcopf
from pypower.idx_bus import BUS_I, LAM_P, PD

_TIGHT = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}


class PypowerMarket:
    def __init__(self, path: str | Path, buses: Sequence[int]) -> None:
        with warnings.catch_warnings(action="ignore"):  # about mixed cost models
            frames = CaseFrames(str(path))
        self.case = {"version": "2", "baseMVA": float(frames.baseMVA)}
        for name in ("bus", "gen", "branch", "gencost"):
            self.case[name] = getattr(frames, name).to_numpy(dtype=float, copy=True)
        # PYPOWER takes a narrow generator table for the old format, and drops the angle limits.
        self.case["gen"] = np.pad(self.case["gen"], [(0, 0), (0, 21 - self.case["gen"].shape[1])])
        self.sites = [list(self.case["bus"][:, BUS_I]).index(bus) for bus in buses]

    def __call__(self, loads: np.ndarray, background: float = 1.0) -> np.ndarray:
        """The sites' prices; infinite where PYPOWER finds no dispatch."""
        case = copy.deepcopy(self.case)
        case["bus"][:, PD] *= background
        case["bus"][self.sites, PD] += loads
        with warnings.catch_warnings(action="ignore"):
            solved = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0, **_TIGHT))
        return (
            solved["bus"][self.sites, LAM_P] if solved["success"] else np.full(len(loads), np.inf)
        )

    def charge(self, loads: np.ndarray, background: float = 1.0) -> float:
        return float(self(loads, background) @ loads)
