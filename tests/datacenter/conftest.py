import pytest

from omlt_dca.datacenter import load_case, load_surrogate

# Gaps in the bus numbers, a tap, a phase shifter, parallel lines, a line with no rating, an angle
# limit, a shunt, and a bus, a line and a generator out of service.
AWKWARD = """function mpc = awkward
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 10 3 20 0 0 0 1 1 0 230 1 1.1 0.9;
 20 1 90 0 4 0 1 1 0 230 1 1.1 0.9;
 35 2 60 0 0 0 1 1 0 230 1 1.1 0.9;
 70 2 50 0 0 0 1 1 0 230 1 1.1 0.9;
 99 4 500 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
 10 0 0 0 0 1 100 1 300 10;
 35 0 0 0 0 1 100 1 200 0;
 70 0 0 0 0 1 100 1 200 5;
 20 0 0 0 0 1 100 0 900 0;
];
mpc.branch = [
 10 20 0 0.10 0 45 0 0 0 0 1 -360 360;
 10 20 0 0.15 0 60 0 0 0 0 1 -360 360;
 20 35 0 0.08 0 0 0 0 0.95 0 1 -360 360;
 35 70 0 0.12 0 80 0 0 1.02 2 1 -360 360;
 70 10 0 0.09 0 150 0 0 0 0 1 -2.5 2.5;
 10 35 0 0.01 0 900 0 0 0 0 0 -360 360;
 70 99 0 0.10 0 900 0 0 0 0 1 -360 360;
];
mpc.gencost = [
COSTS];
"""
COSTS = {
    "linear": "2 0 0 2 10 0;\n2 0 0 2 30 5;\n2 0 0 2 45 0;\n2 0 0 2 1 0;\n",
    "quadratic": "2 0 0 3 0.02 10 0;\n2 0 0 3 0 30 5;\n2 0 0 3 0.1 25 0;\n2 0 0 3 0 1 0;\n",
    "piecewise": "1 0 0 3 0 0 100 1000 300 4000;\n1 0 0 3 0 0 90 2000 200 6400;\n"
    "1 0 0 3 0 0 50 1500 200 9000;\n1 0 0 3 0 0 1 1 900 900;\n",
}


@pytest.fixture
def case_file(tmp_path):
    def write(costs="linear", edit=lambda text: text):
        path = tmp_path / "awkward.m"
        path.write_text(edit(AWKWARD.replace("COSTS", COSTS[costs])), newline="")
        return path

    return write


@pytest.fixture(scope="session")
def ieee118():
    return load_case("ieee118")


@pytest.fixture(scope="session")
def surrogate():
    return load_surrogate("ieee118")
