"""Examples that need one of these packages are fenced as ``py``, which `make test` passes over."""

import re
from pathlib import Path


def run_example(page, **namespace):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    (code,) = re.findall(r"```py\n(.*?)```", text, re.DOTALL)
    exec(code, namespace)
    return namespace
