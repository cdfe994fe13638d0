"""Case files as programs, as MAT-files, and with islands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from omlt_dca.datacenter import Demand, load_case, solve_bilevel
from omlt_dca.datacenter.market.case_file import read_case_file
from omlt_dca.datacenter.market.matpower import read_grid
from tests.support.datacenter_oracle import PypowerMarket

AFTER_THE_MATRICES = 32


def same_grid(first, second):
    return all(
        np.array_equal(values, getattr(second, name)) for name, values in vars(first).items()
    )


@pytest.mark.parametrize(
    "tail",
    [
        "mpc = scale_load(1.5, mpc);",
        "mpc.A = sparse(1, 3, 1, 1, 4);",
        "mpc.N = [1 0];",
        "mpc = toggle_dcline(mpc, 'on');",
        "mpc.gen(2, 9) = 0;",
        "x = '%'; mpc.baseMVA = 10;",
        "if true, x = 1; end",
        "my_changes",
        "[mpc, n] = change(mpc);",
        "mpc.('bus')(1, 3) = 0;",
        "x = evalc('mpc.gen(1, 9) = 0');",
        "mpc.areas = [1 2;\nmpc.gen(2, 9) = 0;",
    ],
)
def test_code_that_may_change_the_case_is_refused_by_its_line(case_file, tail):
    with pytest.raises(ValueError, match=f"line {AFTER_THE_MATRICES}:"):
        read_grid(case_file(edit=lambda text: text + tail))


@pytest.mark.parametrize(
    "tail",
    [
        "mpc.bus_name = {\n'It''s ]; 50% here';\n'B';\n};\nend",
        "mpc.A = [];\nvolts = mpc.bus(:, 10)';\ndisp('read')",
        "return\nmpc.gen(2, 9) = 0;",
    ],
)
def test_code_that_cannot_is_passed_over(case_file, tail):
    assert same_grid(read_grid(case_file()), read_grid(case_file(edit=lambda text: text + tail)))


def test_a_second_reference_bus_is_refused_by_its_line(case_file):
    with pytest.raises(ValueError, match=r"line 7: row 3 .* second reference bus, beside bus 10"):
        read_grid(case_file(edit=lambda text: text.replace(" 35 2 60", " 35 3 60")))


@pytest.mark.parametrize("wrap", [lambda case: {"mpc": case}, lambda case: {"a": case}, dict])
@pytest.mark.parametrize("packed", [False, True])
def test_a_mat_file_gives_the_same_grid(case_file, tmp_path, wrap, packed):
    case = read_case_file(case_file()).matrices | {"version": "2"}
    savemat(path := tmp_path / "case.mat", wrap(case), do_compression=packed)
    assert same_grid(read_grid(case_file()), read_grid(path))
    savemat(path, wrap(case | {"A": sparse.eye(2, format="csc")}), do_compression=packed)
    with pytest.raises(ValueError, match=r"mpc\.A adds rows"):
        read_grid(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        read_grid(path)


@pytest.mark.parametrize("costs", ["linear", "quadratic"])
def test_each_island_has_its_own_prices(case_file, costs):
    def split(text):
        """Buses 10 and 20 are one island, and 35 and 70 another."""
        text = text.replace("0.95 0 1", "0.95 0 0").replace("0 1 -2.5", "0 0 -2.5")
        return text.replace(" 35 2 60", " 35 3 60").replace("0.10 0 45", "0.10 0 95")

    path = case_file(costs, split)
    case = load_case(path, buses=[20, 70], upper=40)
    market, oracle = case.market(), PypowerMarket(path, [20, 70])
    for loads in ([5.0, 33], [30.0, 12]):
        assert_allclose(market(loads), oracle(loads), atol=1e-4)
        assert np.ptp(market(loads)) > 5
    scan = min(market([mw, 50 - mw]) @ [mw, 50 - mw] for mw in np.linspace(10, 40, 61))
    least = solve_bilevel(case, Demand(50, case.lower, case.upper))
    assert least.bound == pytest.approx(scan, rel=1e-3) and least.bound <= scan + 1e-6
