"""Pyomo's classic interface, without the stock wrapper's habit of keeping one call's options."""

import math
import time
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core.base import NumericLabeler, SymbolMap
from pyomo.opt import SolverResults
from pyomo.opt import SolverStatus as ClassicStatus
from pyomo.opt import TerminationCondition as ClassicCondition

from omlt_dca.compat.callers import caller_needs_a_proof
from omlt_dca.compat.results import attach_symbols, classic_results
from omlt_dca.solver.options import configure

# These are about files that dca does not write. `suffixes` are read from the model instead.
_WITHOUT_EFFECT = ("keepfiles", "solnfile", "file_determinism", "suffixes", "solver_io")
# The default `rel_gap` for a caller that would take a local optimum for a global one.
GLOBAL_GAP = 1e-6
_FINISHED = TerminationCondition.convergenceCriteriaSatisfied, TerminationCondition.unknown
_WITHOUT_OPTIMUM = ClassicCondition.infeasible, ClassicCondition.unbounded


class ClassicInterface(LegacySolverWrapper):
    _from_command = False  # "pyomo solve" writes its results file from model.solutions

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        began = time.time()
        keywords = {k: v for k, v in keywords.items() if v is not None and k not in _WITHOUT_EFFECT}
        logfile, report_timing = keywords.pop("logfile", None), keywords.pop("report_timing", False)
        given = _parse(keywords.pop("options", {})) | _parse(keywords.pop("options_string", ""))
        standing = self.options.value()
        keywords = standing | given | dict(keywords.pop("solver_options", {})) | keywords
        if "timelimit" in keywords:
            keywords["time_limit"] = keywords.pop("timelimit")
        no_gap = keywords.get("rel_gap") is None and self.config.rel_gap is None
        if no_gap and caller_needs_a_proof():
            keywords["rel_gap"] = GLOBAL_GAP
        load = keywords.pop("load_solutions", True)
        strict = keywords.pop("raise_exception_on_nonoptimal_result", False)

        quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        config = configure(self.config, keywords | quiet, standing_options=False)
        results = self._run(model, config, began)
        from omlt_dca.solver.run import conclude

        found = results.solution_status is not SolutionStatus.noSolution
        conclude(results, load=load and found, strict=strict)
        if logfile:
            Path(logfile).write_text(results.solver_log)
        if report_timing:
            print(results.timing_info.phases)
        return self._translate(model, results, load)

    def set_options(self, options: Any) -> None:
        self._from_command |= isinstance(options, ConfigDict)
        self.options.set_value(self.options.value() | _parse(options))

    def warm_start_capable(self) -> bool:
        return True

    def _translate(self, model: Any, results: Results, loaded: bool) -> SolverResults:
        classic, solution = classic_results(results)
        _describe_problem(results, classic.problem)
        classic.solver.name = self.name
        classic.solver.message = classic.solver.termination_message = results.extra_info.message
        classic.solver.wallclock_time = results.timing_info.wall_time
        ended = results.termination_condition in _FINISHED
        if ended and results.solution_status is SolutionStatus.feasible:
            classic.solver.termination_condition = ClassicCondition.feasible  # not "optimal"
            classic.solver.status = ClassicStatus.ok
        if classic.solver.termination_condition in _WITHOUT_OPTIMUM:
            classic.solver.status = ClassicStatus.warning  # as the classic solvers report them
        found = results.solution_status is not SolutionStatus.noSolution
        if found and (self._from_command or not loaded):
            _store(model, results, classic, solution)
        if found and self._from_command:
            model.solutions.load_from(classic)
        # Past the container's own __setattr__, which would put them in the results file.
        vars(classic).update(
            extra_info=Bunch(**results.extra_info.value()),
            timing_info=results.timing_info.value(),
            solution_loader=results.solution_loader.for_classic_results(),
        )
        return classic


def _describe_problem(results: Results, problem: Any) -> None:
    """A bound that is not known is an infinity, since mpi-sppy and GDPopt compute with it."""
    sense = results.solution_loader.sense
    problem.number_of_objectives = int(sense is not None)
    if sense is not None:
        problem.sense = sense
        lower, upper = (results.objective_bound, results.incumbent_objective)[:: int(sense)]
        problem.lower_bound = -math.inf if lower is None else lower
        problem.upper_bound = math.inf if upper is None else upper


def _store(model: Any, results: Results, classic: SolverResults, solution: Any) -> None:
    """Keep the point in the results, for ``model.solutions.load_from``."""
    symbols = solution.symbol_map = SymbolMap(NumericLabeler("x"))
    loader = results.solution_loader
    for variable, value in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    if loader.has_duals() and hasattr(model, "dual"):
        for row, value in loader.get_duals().items():
            solution.constraint[symbols.getSymbol(row)] = {"Dual": value}
    if loader.has_duals() and hasattr(model, "rc"):
        for variable, value in loader.get_reduced_costs().items():
            solution.variable[symbols.getSymbol(variable)]["Rc"] = value
    classic.solution.insert(solution)
    attach_symbols(classic, symbols)


def _parse(options: Any) -> dict[str, Any]:
    """Options as a mapping, or as the text "name=value name=value" of the command line."""
    if isinstance(options, str):
        words = options.strip("'\"").split()
        if loose := [word for word in words if "=" not in word]:
            raise ValueError(f"The option {loose[0]!r} has no value. Write it as name=value.")
        return dict(word.split("=", 1) for word in words)
    return {name: value for name, value in options.items() if value is not None}
