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
    """The README's example, the fixed command, and the message for a missing extra."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    assert "local optimum" in run(programs / "python", "-c", example, cwd=folder)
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
