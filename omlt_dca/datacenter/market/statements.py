"""A MATLAB file as statements, and which of them a case may have.

A MATPOWER case is a program. We do not run it, so we take literal data, pass over statements that
cannot change the DC market, and refuse every other by its line.
"""

import re
from collections.abc import Iterator

DATA_FIELDS = ("baseMVA", "bus", "gen", "branch", "gencost")
# The user's own rows, variables, costs and callbacks. MATPOWER's OPF applies them whenever they are
# there. Other fields, such as dcline and reserves, count only after a toggle_ call.
EXTENSION_FIELDS = ("A", "l", "u", "N", "Cw", "H", "fparm", "z0", "zl", "zu", "userfcn")

_TEXT = r"""(?<![\w)\]}.'])'[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*\""""
_NOT_CODE = re.compile(rf"{_TEXT}|\.\.\..*|[%#].*")
_PUNCTUATION = re.compile(r"\.\.\.\n|[\[\](){};,\n]")
_BRACKETS = re.compile(r"[\[\](){}]")
_INERT = re.compile(
    r"function\b.*|end(function)?|define_constants|clc|(disp|fprintf|warning)\s*\(.*\)"
    r"|(?!mpc\b)([A-Za-z]\w*|\[(?![^\]]*\bmpc\b)[\w\s,.~]*\])\s*=(?!=).*",
    re.DOTALL,
)
_RUNS_TEXT = re.compile(r"\b(eval|evalc|evalin|assignin|feval)\b")
_FIELD = re.compile(r"mpc\.(\w+)\s*(=(?!=)\s*|[.({])")


def data_statements(text: str, source: str) -> Iterator[tuple[str, int, str]]:
    """Each assignment to a data field: the field, the line of its value, and that value's text."""
    seen: set[str] = set()
    for line, statement in _statements(_without_comments(text)):
        if statement == "return" or (seen and re.match(r"function\b", statement)):
            return
        place, field = f"{source}, line {line}", _FIELD.match(statement)
        value = statement[field.end() :] if field and field[2][0] == "=" else None
        if field and field[1] in EXTENSION_FIELDS and not re.fullmatch(r"\[\s*\]", value or ""):
            raise ValueError(f"{place}: {extension_refusal(field[1])}")
        if field and field[1] in DATA_FIELDS:
            if value is None or field[1] in seen or not _is_literal(field[1], value):
                raise _code(place, f"mpc.{field[1]} is cut short, or is computed")
            seen.add(field[1])
            yield field[1], line + statement.count("\n", 0, field.end()), value.strip("[]")
        elif not (field or _INERT.fullmatch(statement)) or _RUNS_TEXT.search(statement):
            raise _code(place, f"{statement[:40]!r} may change the case")
        elif _depth(statement):
            raise ValueError(f"{place}: a bracket here is never closed, or never opened. Mend it.")


def extension_refusal(field: str) -> str:
    return (
        f"mpc.{field} adds rows or costs of the user's own, which this market does not have. "
        "Delete it, and state the limit in mpc.gen or mpc.branch."
    )


def _code(place: str, what: str) -> ValueError:
    return ValueError(
        f"{place}: {what} by MATLAB code, which we do not run. "
        "Load the case in MATPOWER and write it out again with savecase."
    )


def _is_literal(field: str, value: str) -> bool:
    bracketed = value.startswith("[") and value.endswith("]")
    inner = value[1:-1] if bracketed else value
    return (bracketed or field == "baseMVA") and not re.search(r"[\[\]=]", inner)


def _depth(statement: str) -> int:
    return sum(map(statement.count, "[({")) - sum(map(statement.count, "])}"))


def _without_comments(text: str) -> str:
    """Texts are emptied too. Line numbers stay as they are."""

    def kept(found: re.Match[str]) -> str:
        return "..." if found[0][0] == "." else "" if found[0][0] in "%#" else "''"

    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else _NOT_CODE.sub(kept, line))
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines) + "\n"


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Outside brackets, a semicolon, a comma or the end of a line ends a statement."""
    start = position = depth = 0
    line = 1
    while found := (_BRACKETS if depth > 0 else _PUNCTUATION).search(text, position):
        position = found.end()
        depth += (found[0] in "[({") - (found[0] in "])}")
        if found[0] in ";,\n":
            if statement := text[start : found.start()].strip():
                yield line, statement
            line, start = line + text.count("\n", start, position), position
    if statement := text[start:].strip():
        yield line, statement
