"""Decide a VNN-LIB property: "sat" with a confirmed counterexample, "unsat" only with a proof.

A proof is about the network in exact arithmetic.
"""

import contextlib
import time
from dataclasses import dataclass

from omlt_dca.engine.runtime.limits import Limits, Stop
from omlt_dca.engine.runtime.threads import single_threaded
from omlt_dca.network.graph import Array
from omlt_dca.network.steps import has_steps
from omlt_dca.verify.binding import load_network
from omlt_dca.verify.by_propagation import decide_by_propagation
from omlt_dca.verify.case import PropertyCase
from omlt_dca.verify.counterexample import Counterexample, Witness
from omlt_dca.verify.declarations import Declaration
from omlt_dca.verify.vnnlib import read_property


@dataclass(frozen=True)
class Decision:
    answer: str  # "sat", "unsat" or "unknown"
    message: str
    inputs: Array | None = None
    outputs: Array | None = None  # the runtime's
    tensors: tuple[Declaration, ...] = ()  # of VNN-LIB 2
    interrupted: bool = False

    def assignment(self) -> str:
        """The counterexample, in the form that goes with the property's version of VNN-LIB."""
        assert self.inputs is not None and self.outputs is not None
        sides = {"X": self.inputs.tolist(), "Y": self.outputs.tolist()}
        if not self.tensors:
            pairs = (f"({side}_{k} {x!r})" for side in sides for k, x in enumerate(sides[side]))
            return "(" + "\n ".join(pairs) + ")"
        lines = []
        for tensor in (each for each in self.tensors if not each.initialized):
            values = sides[tensor.side][tensor.start : tensor.start + tensor.size]
            lines += [str(tensor), *(repr(int(x) if "int" in tensor.type else x) for x in values)]
        return "\n".join(lines)


def verify(
    path: str,
    property_path: str,
    outputs: list[str] | None,
    time_limit: float,
    threads: int = 1,
    seed: int = 0,
) -> Decision:
    deadline = time.time() + time_limit
    claim = read_property(property_path)
    witness = Witness(*load_network(path, claim, property_path, outputs))
    cases = [
        case for each in claim.cases if not (case := PropertyCase.of(each, claim.n_inputs)).empty
    ]
    obstacle = ""
    try:
        with contextlib.suppress(Stop):
            obstacle = _decide(cases, witness, Limits(deadline), threads, seed)
    except Counterexample as found:
        message = f"{found.runtime} confirms the counterexample."
        return Decision("sat", message, found.inputs, found.outputs, claim.tensors)
    except KeyboardInterrupt:
        return Decision("unknown", "Interrupted.", interrupted=True)
    if not cases:
        return Decision("unsat", f"Each of the {len(claim.cases)} case(s) is proven impossible.")
    why = obstacle or "Give it more time with --time-limit."
    return Decision("unknown", f"{len(cases)} of {len(claim.cases)} case(s) are undecided. {why}")


def _decide(
    cases: list[PropertyCase], witness: Witness, limits: Limits, threads: int, seed: int
) -> str:
    """Remove the cases that are impossible. Returns what, other than time, kept any open."""
    searched: set[PropertyCase] = set()
    if not has_steps(witness.loaded.network):
        with single_threaded():
            searched = decide_by_propagation(cases, witness, limits, threads, seed)
    if not cases:
        return ""
    from omlt_dca.verify.by_solver import CaseSolver  # most properties need no Pyomo model

    solver = CaseSolver(witness, {"threads": threads, "seed": seed})
    solver.decide(cases, searched, limits.deadline)
    return solver.obstacle
