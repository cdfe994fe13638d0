import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from omlt import OffsetScaling
from pyomo.contrib.solver.common.factory import SolverFactory

from omlt_dca import ComplementarityReluFormulation, plot_convergence, plot_slice
from tests.compare.models import valley


@pytest.fixture
def model():
    scaling = OffsetScaling([10, 20], [2, 2], [5], [3])
    yield valley(ComplementarityReluFormulation, 32, scaling_object=scaling)
    pyplot.close("all")


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_convergence_draws_the_history_from_either_interface(model, factory, tmp_path):
    results = factory("dca").solve(model)
    steps, best = plot_convergence(results, tmp_path / "steps.svg").lines
    assert list(steps.get_ydata()) == [step.objective for step in results.extra_info.history]
    assert best.get_ydata()[0] == pytest.approx(5.75)
    assert "<svg" in (tmp_path / "steps.svg").read_text()


def test_a_slice_is_the_network_in_the_users_units(model):
    pyo.SolverFactory("dca").solve(model)
    curve, star = plot_slice(model.nn, inputs=[0], output=0).lines
    x, y = curve.get_data()
    assert (x[0], x[-1]) == (10, 12)
    assert y == pytest.approx(5 + 3 * np.abs((x - 10) / 2 - 0.25))
    assert star.get_xydata()[0] == pytest.approx([11, 5.75])

    ax = plot_slice(model.nn)
    assert ax.lines[0].get_xydata()[0] == pytest.approx([11, 21])
    assert (ax.collections[0].zmin, ax.collections[0].zmax) == pytest.approx((5, 10.25))
    assert [variable.value for variable in model.nn.inputs.values()] == pytest.approx([11, 21])


def test_mistakes_are_named(model, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Solve the model first"):
        plot_slice(model.nn)
    with pytest.raises(ValueError, match="no history"):
        plot_convergence(model)
    pyo.SolverFactory("dca").solve(model)
    with pytest.raises(ValueError, match="no index 2"):
        plot_slice(model.nn, inputs=[2])
    with pytest.raises(ValueError, match=r"End it in \.png"):
        plot_slice(model.nn, tmp_path / "slice")
    assert not list(tmp_path.iterdir())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plots\]"):
        plot_slice(model.nn)
