"""Decide a VNN-LIB property: "sat" with a confirmed counterexample, "unsat" only with a proof.

A proof is about the network in exact arithmetic.
"""

import time
from dataclasses import dataclass
from typing import Any

from omlt_dca.network.graph import Array
from omlt_dca.verify.binding import load_network
from omlt_dca.verify.by_solver import CaseSolver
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
    path: str, property_path: str, outputs: list[str] | None, time_limit: float, **options: Any
) -> Decision:
    """`options` go to each solve."""
    deadline = time.time() + time_limit
    claim = read_property(property_path)
    witness = Witness(*load_network(path, claim, property_path, outputs))
    cases = [
        case for each in claim.cases if not (case := PropertyCase.of(each, claim.n_inputs)).empty
    ]
    try:
        solver = CaseSolver(witness, options)
        solver.decide(cases, deadline)
    except Counterexample as found:
        message = f"{found.runtime} confirms the counterexample."
        return Decision("sat", message, found.inputs, found.outputs, claim.tensors)
    except KeyboardInterrupt:
        return Decision("unknown", "Interrupted.", interrupted=True)
    if not cases:
        return Decision("unsat", f"Each of the {len(claim.cases)} case(s) is proven impossible.")
    why = solver.obstacle or "Give it more time with --time-limit."
    return Decision("unknown", f"{len(cases)} of {len(claim.cases)} case(s) are undecided. {why}")
