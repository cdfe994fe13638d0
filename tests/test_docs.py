"""The manual's examples run, and its reference tables match the code."""

import re
import shlex
from pathlib import Path

import onnx
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from omlt_dca.cli.main import main
from omlt_dca.solver import statuses
from omlt_dca.solver.options import OPTIONS
from tests.models import dense, small, solve
from tests.support.problems import mlp

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOLVER = (ROOT / "docs" / "solver.md").read_text()
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def first_column(heading):
    table = SOLVER[SOLVER.index(f"| {heading} |") :].split("\n\n")[0]
    return set(re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE)[heading.startswith("`") :])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(mlp(dense([4, 10, 8, 1])), "net.onnx")
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ omlt-dca"):
            assert main(shlex.split(line)[2:]) == 0, line


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_table_of_options():
    assert first_column("Option") == set(OPTIONS)
    for name, (_, default, meaning) in OPTIONS.items():
        assert f"| `{name}` | `{default!r}` | {meaning} |" in SOLVER


def test_the_tables_of_results():
    assert first_column("`extra_info`") == set(solve(small(), starts=1).extra_info)
    assert first_column("`solution_status`") <= set(SolutionStatus.__members__)
    given = {condition.name for condition, _ in statuses._STOPS.values()}
    assert first_column("`termination_condition`") == given | {
        TerminationCondition.locallyInfeasible.name
    }
