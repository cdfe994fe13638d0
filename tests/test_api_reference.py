"""Each public call is on the API page, with its parameters, its errors and an example that runs."""

import doctest
import inspect
import re

import onnx
import pytest

import omlt_dca
from omlt_dca import datacenter
from omlt_dca.idaes import DcaSurrogate
from omlt_dca.solver.plugin import Dca
from tests.models import dense
from tests.support.manual import DOCS, run_page
from tests.support.problems import mlp

PAGE = DOCS / "api.md"
PUBLIC = [
    getattr(package, name)
    for package in (omlt_dca, datacenter)
    for name in package.__all__
    if name not in ("__version__", "InfeasibleLoadError")
]
every_call = pytest.mark.parametrize(
    "call", [*PUBLIC, DcaSurrogate, Dca.solve], ids=lambda call: call.__qualname__
)


@pytest.fixture(scope="module")
def set_up(tmp_path_factory):
    """The folder and the names that the page's opening lines leave."""
    folder = tmp_path_factory.mktemp("api")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        onnx.save(mlp(dense([4, 10, 8, 1])), "net.onnx")
        return folder, run_page(PAGE)


@every_call
def test_it_is_documented(call):
    assert re.search(rf"^::: \S+\.{call.__qualname__.split('.')[0]}$", PAGE.read_text(), re.M)
    text = inspect.getdoc(call)
    for name in set(inspect.signature(call).parameters) - {"self"}:
        assert re.search(rf"^    \**{name}: ", text, re.M), name
    assert "\nRaises:\n" in text
    assert "\nExample:\n    >>> " in text


@every_call
def test_its_example_runs(call, set_up, monkeypatch):
    folder, names = set_up
    monkeypatch.chdir(folder)
    names = names | {"model": names["model"].clone()}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(call), names, "", None, None)
    doctest.DebugRunner().run(example)
