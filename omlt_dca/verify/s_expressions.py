"""Split text in SMT-LIB's syntax into nested lists of words."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

MAX_DEPTH = 100  # real properties nest 4 deep, and the readers of these lists recurse
_TOKEN = re.compile(r"[()]|[^\s()]+")


class Misread(ValueError):
    """A fault in the text, with its line."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


@dataclass(slots=True)
class Group:
    """What stands between one pair of brackets."""

    line: int
    items: list["Group | str"] = field(default_factory=list)

    @property
    def head(self) -> str:
        return self.items[0] if self.items and isinstance(self.items[0], str) else ""


def statements(text: str) -> Iterator[Group]:
    """The outermost groups, one at a time. A comment runs from ";" to the end of its line."""
    unclosed: list[Group] = []
    for line, content in enumerate(text.split("\n"), 1):
        for match in _TOKEN.finditer(content.partition(";")[0]):
            token = match[0]
            if token == "(":
                if len(unclosed) == MAX_DEPTH:
                    raise Misread(
                        line, f"brackets nest past the limit of {MAX_DEPTH}. Flatten them"
                    )
                unclosed.append(Group(line))
            elif not unclosed:
                raise Misread(line, f"{token[:40]!r} is outside any statement. Remove it")
            elif token != ")":
                unclosed[-1].items.append(token)
            elif len(unclosed) == 1:
                yield unclosed.pop()
            else:
                unclosed[-2].items.append(unclosed[-1])
                unclosed.pop()
    if unclosed:
        raise Misread(unclosed[0].line, "this statement is never closed. Add the missing ')'")
