"""Read a VNN-LIB 1.0 property: linear comparisons of X_i and Y_j, joined by and, or and not."""

import itertools
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass

from omlt_dca._tables import read_text
from omlt_dca.verify.linear_forms import Element, Linear, weighted_sum
from omlt_dca.verify.s_expressions import Group, Misread, statements

MAX_PROPERTY_BYTES = 5_000_000  # ten times a property over a CIFAR image
MAX_CASES = 10_000  # each is a solve of its own
MAX_CONDITIONS = 2_000_000  # over all cases, once "and" is multiplied out

_DECLARATION = re.compile(r"([XY])_(0|[1-9]\d{0,8}) Real", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_IGNORED = "set-logic", "set-info", "check-sat", "get-model", "exit"
_SIGNS = {"<=": (1,), "<": (1,), ">=": (-1,), ">": (-1,), "=": (1, -1)}


@dataclass(frozen=True, slots=True)
class Condition:
    """form <= 0, or form < 0 if strict."""

    form: Linear
    strict: bool = False

    def met_by(self, value: float) -> bool:
        return value < 0 if self.strict else value <= 0


Cases = list[list[Condition]]  # an "or" of "and"s


@dataclass(frozen=True)
class Property:
    """A counterexample meets every condition of one of the cases."""

    n_inputs: int
    n_outputs: int
    cases: Cases


def read_property(path: str | os.PathLike[str]) -> Property:
    text, reader = read_text(path, MAX_PROPERTY_BYTES), _Reader()
    try:
        parts = [cases for each in statements(text) if (cases := reader.read(each)) is not None]
        if not parts:
            raise Misread(1, "the file asserts nothing. Give a VNN-LIB property")
        return Property(reader.count("X"), reader.count("Y"), _all_of(parts, reader.line))
    except Misread as error:
        raise ValueError(f"{path}, {error}.") from None


class _Reader:
    def __init__(self) -> None:
        self.declared: dict[str, Element] = {}
        self.line = 1

    def read(self, statement: Group) -> Cases | None:
        self.line, arguments = statement.line, statement.items[1:]
        if statement.head == "assert":
            if len(arguments) != 1:
                raise Misread(self.line, "assert takes one condition. Join several with 'and'")
            return self._cases(arguments[0], self.line, negated=False)
        if statement.head == "declare-const":
            words = [word if isinstance(word, str) else "()" for word in arguments]
            if (name := _DECLARATION.fullmatch(" ".join(words))) is None:
                raise Misread(self.line, "write a declaration as (declare-const X_0 Real), or Y_0")
            self.declared[words[0]] = name[1], int(name[2])
        elif statement.head not in _IGNORED:
            problem = f"{statement.head[:40]!r} is not a statement of VNN-LIB 1.0"
            raise Misread(self.line, f"{problem}. Use declare-const and assert")
        return None

    def count(self, side: str) -> int:
        count = sum(each == side for each, _ in self.declared.values())
        for position in range(count):
            if f"{side}_{position}" not in self.declared:
                raise Misread(self.line, f"{side}_{position} was never declared. Leave no gaps")
        return count

    def _cases(self, node: Group | str, line: int, negated: bool) -> Cases:
        if isinstance(node, str):
            raise Misread(line, f"{node[:40]!r} is not a condition. Write one like (<= X_0 1)")
        head, arguments, line = node.head, node.items[1:], node.line
        if head == "not" and len(arguments) == 1:
            return self._cases(arguments[0], line, not negated)
        if head in ("and", "or") and arguments:
            parts: Iterable[Cases] = (self._cases(each, line, negated) for each in arguments)
        elif head in _SIGNS and len(arguments) > 1:
            pairs = itertools.pairwise(self._term(argument, line) for argument in arguments)
            parts = (
                _compared(left, right, -sign if negated else sign, head, negated, line)
                for left, right in pairs
                for sign in _SIGNS[head]
            )
        else:
            problem = f"{head[:40]!r} with {len(arguments)} argument(s) is not a condition"
            raise Misread(line, f"{problem}. Use and, or, not, or compare two terms")
        return _any_of(parts, line) if (head == "or") != negated else _all_of(parts, line)

    def _term(self, node: Group | str, line: int) -> Linear:
        if isinstance(node, Group):
            terms = [self._term(argument, node.line) for argument in node.items[1:]]
            return _computed(node.head, terms, node.line)
        if node in self.declared:
            return Linear({self.declared[node]: 1.0})
        if not _NUMBER.fullmatch(node):
            problem = f"{node[:40]!r} is neither a number nor a declared name"
            raise Misread(line, f"{problem}. Declare it first, or write a number such as -0.5")
        return Linear({}, float(node))


def _computed(operator: str, terms: list[Linear], line: int) -> Linear:
    variable = [term for term in terms if term.weights]
    if operator == "+" and terms:
        return weighted_sum((1, term) for term in terms)
    if operator == "-" and terms:
        return weighted_sum((-1 if k or len(terms) == 1 else 1, t) for k, t in enumerate(terms))
    if operator == "*" and len(terms) > 1 and len(variable) <= 1:
        factor = math.prod(term.constant for term in terms if not term.weights)
        return weighted_sum([(factor, variable[0])]) if variable else Linear({}, factor)
    if operator == "/" and len(terms) == 2 and not terms[1].weights and terms[1].constant:
        divisor = terms[1].constant
        weights = {element: weight / divisor for element, weight in terms[0].weights.items()}
        return Linear(weights, terms[0].constant / divisor)
    problem = f"this use of {operator[:40]!r} is not a linear term"
    raise Misread(line, f"{problem}. Use +, -, and * or / with a number other than 0")


def _compared(left: Linear, right: Linear, sign: int, head: str, negated: bool, line: int) -> Cases:
    form = weighted_sum([(sign, left), (-sign, right)])
    if not form.finite:
        raise Misread(line, "a number is too large for float64. Leave an open side unasserted")
    condition = Condition(form, strict=(head in ("<", ">")) != negated)
    if form.weights:
        return [[condition]]
    return [[]] if condition.met_by(form.constant) else []


def _any_of(parts: Iterable[Cases], line: int) -> Cases:
    cases: Cases = []
    conditions = 0
    for part in parts:
        cases += part
        conditions += sum(map(len, part))
        _check_size(len(cases), conditions, line)
    return cases


def _all_of(parts: Iterable[Cases], line: int) -> Cases:
    """Multiply out, counting first: n choices of two make 2^n cases."""
    common: list[Condition] = []
    choices, count, conditions = [], 1, 0
    for part in parts:
        conditions = conditions * len(part) + count * sum(map(len, part))
        count *= len(part)
        _check_size(count, conditions, line)
        if count and len(part) == 1:
            common += part[0]
        elif count:
            choices.append(part)
    if not count:
        return []
    return [[*common, *itertools.chain(*chosen)] for chosen in itertools.product(*choices)]


def _check_size(cases: int, conditions: int, line: int) -> None:
    if cases > MAX_CASES or conditions > MAX_CONDITIONS:
        limits = f"{MAX_CASES:,} cases or {MAX_CONDITIONS:,} conditions"
        raise Misread(line, f"by here it multiplies out past the limit of {limits}. Split the file")
