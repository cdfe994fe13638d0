"""Install the package in a fresh environment outside the checkout, and use it there."""

import argparse
import configparser
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The least of tanh(x) - x / 2 on [-2, 0] is where the slope of tanh is 1 / 2.
TANH_MODEL = """
import math, onnx.parser, pyomo.environ as pyo
from omlt import OmltBlock
from omlt_dca import ComplementarityReluFormulation, load_onnx

source = onnx.parser.parse_model(
    '<ir_version: 8, opset_import: ["" : 17]> net (float[1] x) => (float[1] y) { y = Tanh(x) }'
)
m = pyo.ConcreteModel()
m.nn = OmltBlock()
m.nn.build_formulation(ComplementarityReluFormulation(load_onnx(source, lower=-2, upper=0)))
m.cost = pyo.Objective(expr=m.nn.outputs[0] - m.nn.inputs[0] / 2)
pyo.assert_optimal_termination(pyo.SolverFactory("dca").solve(m))
assert abs(m.nn.inputs[0].value + math.atanh(0.5**0.5)) < 1e-6
"""


def run(*command: object, cwd: Path) -> str:
    return subprocess.check_output([str(word) for word in command], cwd=cwd, text=True)


def requirements(way: str, folder: Path) -> list[object]:
    if way == "git":
        return [f"git+{ROOT.as_uri()}"]
    if way == "oldest":
        config = configparser.ConfigParser()
        config.read(ROOT / "setup.cfg")
        declared = config["options"]["install_requires"] + config["options.extras_require"]["test"]
        floors = re.findall(r"^([\w-]+)>=([\d.]+)", declared, re.MULTILINE)
        return [f"{ROOT}[test]", *(f"{name}=={version}.*" for name, version in floors)]
    run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT, cwd=folder)
    return list(folder.glob("*.whl" if way == "wheel" else "*.tar.gz"))


def use(programs: Path, folder: Path) -> None:
    """The README's ReLU model, a tanh model with nothing on the PATH, and the command."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    assert "local optimum" in run(programs / "python", "-c", example, cwd=folder)
    subprocess.run([programs / "python", "-c", TANH_MODEL], cwd=folder, env={}, check=True)
    command = [programs / "omlt-dca", "schedule", "--case", "ieee118", "--total", "450"]
    schedule = json.loads(run(*command, "--json", cwd=folder))
    assert abs(sum(schedule["allocation_mw"]) - 450) < 1e-6
    refusal = subprocess.run([*command, "--plot", "a.png"], cwd=folder, capture_output=True)
    assert b'pip install ".[plots]"' in refusal.stderr, refusal.stderr
    assert list(programs.parent.glob("lib/*/site-packages/omlt_dca/py.typed"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ways", nargs="+", choices=["wheel", "sdist", "git", "oldest"])
    for way in parser.parse_args().ways:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            programs = folder / "env" / "bin"
            run(sys.executable, "-m", "venv", programs.parent, cwd=folder)
            wanted = requirements(way, folder)
            run(programs / "pip", "install", "--quiet", "--no-compile", *wanted, cwd=folder)
            if way == "oldest":
                subprocess.run([programs / "pytest", "-q", "-n", "2"], cwd=ROOT, check=True)
            else:
                use(programs, folder)
        print(f"{way}: installed and ran")


if __name__ == "__main__":
    main()
