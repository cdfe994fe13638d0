"""The matrices of a MATPOWER ``.m`` file.

matpowercaseframes parses them. It expects the layout that MATPOWER writes, and passes over MATLAB
code, so we first bring the text to that layout and refuse code that would change the data.
"""

import os
import re

import numpy as np

from omlt_dca._tables import read_text

MAX_CASE_BYTES = 50_000_000  # PGLib's largest case, of 78,484 buses, is about half of this

# The fewest columns that each matrix may have.
_COLUMNS = {"baseMVA": 1, "bus": 5, "gen": 10, "branch": 11, "gencost": 4}
_ASSIGNMENT = re.compile(r"\bmpc\.(baseMVA|bus|gen|branch|gencost)\b\s*(=\s*|\()")


def read_matrices(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The file's baseMVA, bus, gen, branch and gencost, each as a matrix."""
    text = _without_comments(read_text(path, MAX_CASE_BYTES))
    matrices: dict[str, np.ndarray] = {}
    line, counted = 1, 0
    for found in _ASSIGNMENT.finditer(text):
        line, counted = line + text.count("\n", counted, found.start()), found.start()
        name, place = found[1], f"{path}, line {line}"
        closing = r"[;\n]" if name == "baseMVA" else r"\][ \t]*(?:[;,\n]|$)"
        body = re.compile(rf"\[?([^\[\]=]*?){closing}").match(text, found.end())
        if found[2] == "(" or name in matrices or body is None:
            raise ValueError(
                f"{place}: mpc.{name} is cut short, or is computed by MATLAB code, which we do "
                "not run. Load the case in MATPOWER and write it out again with savecase."
            )
        matrices[name] = _matrix(name, body[1], place)
    for name in _COLUMNS:
        if name not in matrices:
            raise ValueError(
                f"{path} has no mpc.{name}. Give a MATPOWER case of version 2, with costs."
            )
    return matrices


def _without_comments(text: str) -> str:
    """Line numbers stay as they are."""
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line.partition("%")[0])
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines) + "\n"


def _matrix(name: str, body: str, place: str) -> np.ndarray:
    from matpowercaseframes.reader import parse_file  # it imports pandas

    body = re.sub(r"\.\.\..*\n?", " ", body).replace(",", " ").replace(";", "\n")
    rows = parse_file("matrix", f"mpc.matrix = [\n{body}\n];")
    if not rows:
        raise ValueError(f"{place}: mpc.{name} is empty. Fill it in.")
    width = max(_COLUMNS[name], len(rows[0]))
    for number, row in enumerate(rows, 1):
        where = f"{place}: row {number} of mpc.{name}"
        if len(row) != width:
            raise ValueError(f"{where} has {len(row)} columns. It needs {width}.")
        for column, cell in enumerate(row, 1):
            if isinstance(cell, str):
                raise ValueError(f"{where} has {cell[:40]!r} in column {column}. Write a number.")
    return np.array(rows, dtype=float)
