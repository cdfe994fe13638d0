"""OMLT's complementarity formulation, solved by Ipopt."""

import shutil
import subprocess

import pyomo.environ as pyo
from omlt.neuralnet import ReluComplementarityFormulation
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from omlt_dca.compare.course import Course
from omlt_dca.compare.rules import NotApplicable


def complementarity(course: Course) -> str:
    if (program := shutil.which("ipopt")) is None:
        raise NotApplicable("Ipopt is not on the PATH. conda-forge has it.")
    if any(v.is_integer() and not v.fixed for v in course.referee.decisions):
        raise NotApplicable("Ipopt cannot hold integer variables.")
    model = course.model(ReluComplementarityFormulation)
    if course.referee.parts.pairs:
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    # Writing the file is part of the build, so we call the program ourselves.
    problem, answer = course.folder / "model.nl", course.folder / "model.sol"
    with problem.open("w", newline="\n") as stream:
        columns = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
    course.start(model, columns.variables)
    options = [f"max_wall_time={course.rules.time_limit}", "max_iter=1000000000", "print_level=0"]
    code = subprocess.run([program, str(problem), "-AMPL", *options], check=False).returncode
    if not answer.exists():
        raise RuntimeError(f"Ipopt ended with the code {code}, and wrote no point.")
    with answer.open() as stream:
        solution = parse_asl_sol_file(stream)
    if solution.primals:
        # Converged or not, its inputs may be feasible, and the referee gives their true value.
        course.offer(solution.primals)
    return " ".join(solution.message.split()).rstrip(".") + "."
