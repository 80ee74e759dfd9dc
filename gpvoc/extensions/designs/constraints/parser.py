"""From text such as `a + 2 * b <= 100` to constraints. The text is never evaluated.

constraint = sum comparison sum {comparison sum}  |  category ("=" | "!=") option
sum        = product {("+" | "-") product}
product    = factor {("*" | "/") factor}
factor     = {"+" | "-"} (number | name | "(" sum ")" | "count(" name {"," name} ")")

It is not Python's grammar, and `ast.parse` cannot say what it expected where a text is wrong.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpvoc.arrays import Floats
from gpvoc.errors import ProblemError
from gpvoc.extensions.designs.constraints.constraint import ROUNDING, Constraint
from gpvoc.extensions.designs.constraints.variables import Variable

MAX_LENGTH, MAX_NESTING = 4000, 32
STRICT_MARGIN = 1e-7  # of a sum's grain, by which `<` stays off its bound
COMPARISONS = {"<=", ">=", "=", "!=", "<", ">"}
SPELLINGS = {"==": "=", "≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*", "·": "*"}
TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*(?:\[[0-9]+\])?)
      | `(?P<quoted>(?:[^`]|``)*)`
      | (?P<sign>[<>=!]=|\S)
    )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class Sum(NamedTuple):
    """A linear expression: `[variables]` weights on the numbers and on their being non-zero."""

    linear: Floats
    counted: Floats
    constant: float

    def plus(self, other: "Sum") -> "Sum":
        linear, counted, constant = other
        return Sum(self.linear + linear, self.counted + counted, self.constant + constant)

    def times(self, factor: float) -> "Sum":
        return Sum(self.linear * factor, self.counted * factor, self.constant * factor)

    @property
    def varies(self) -> bool:
        return bool(self.linear.any() or self.counted.any())


def parse(text: str, variables: Sequence[Variable]) -> list[Constraint]:
    """Return a constraint for each comparison in a text."""
    if not isinstance(text, str):
        raise ProblemError(f"a constraint is {text!r}; expected text, such as 'a + b <= 100'.")
    if len(text) > MAX_LENGTH:
        raise ProblemError(
            f"the constraint {text[:40]!r}... passes the limit of {MAX_LENGTH:,} characters."
        )
    with np.errstate(all="ignore"):  # an overflow is reported once the sum is whole
        return _Parser(text, variables).constraints()


def quoted(name: str) -> str:
    """Return a name as a constraint spells it."""
    bare = (token := TOKEN.fullmatch(name)) and token["name"] == name
    return name if bare else "`" + name.replace("`", "``") + "`"


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the known word that is most like this one."""
    by_folded = {_folded(other): other for other in known}
    starts = [other for other in by_folded if other.startswith(_folded(word))]
    return by_folded[(starts or difflib.get_close_matches(_folded(word), by_folded, 1, 0))[0]]


class _Parser:
    def __init__(self, text: str, variables: Sequence[Variable]) -> None:
        self._text = text
        self._variables = variables
        self._at = 0
        self._tokens = [_token(match) for match in TOKEN.finditer(text.rstrip())]
        self._tokens.append(Token("end", "", len(text), len(text)))
        self._zero = Sum(np.zeros(len(variables)), np.zeros(len(variables)), 0.0)

    def constraints(self) -> list[Constraint]:
        if pin := self._pin():
            return [pin]
        left = self._sum(0)
        found = []
        while comparison := self._take(*COMPARISONS):
            right = self._sum(0)
            found.append(self._compared(left.plus(right.times(-1)), comparison))
            left = right
        if self._next.kind != "end" or not found:
            raise self._unexpected("+, -, *, / or a comparison such as <=")
        return found

    def _pin(self) -> Constraint | None:
        """Parse `category = option`, where the option is all the rest of the text."""
        name, *others = self._tokens
        place = _find(name.text, [v.name for v in self._variables]) if name.kind == "name" else None
        if place is None or not (labels := self._variables[place].labels):
            return None
        if others[0][:2] not in (("sign", "="), ("sign", "!=")):
            return None
        option = self._text[others[0].end :].strip()
        texts = list(map(str, labels))
        if option not in texts and option[1:] and option[0] == option[-1] and option[0] in "'\"`":
            option = option[1:-1]
        if (number := _find(option, texts)) is None:
            reason = f"{name.text!r} has no option {option!r}"
            raise self._fault(others[1], f"{reason}; the nearest is {nearest(option, texts)!r}")
        return Constraint(self._text, self._unit(place), number, number, False, others[0][1] != "=")

    def _compared(self, difference: Sum, comparison: Token) -> Constraint:
        linear, counted, constant = difference
        if not (np.isfinite(linear + counted).all() and math.isfinite(constant)):
            raise self._fault(comparison, "its numbers are too large")
        if not difference.varies:
            raise self._fault(comparison, "no choice is left to compare")
        weights = linear + counted
        bound = -constant + 0.0
        sign = comparison.text
        if counted.any():
            if linear.any() or len(set(counted[counted != 0])) > 1:
                raise self._fault(comparison, "a count can be compared only with a number")
            factor = counted[counted != 0][0]
            weights = weights / factor
            bound = bound / factor
            sign = sign.translate(str.maketrans("<>", "><")) if factor < 0 else sign
        used = [v for v, weight in zip(self._variables, weights, strict=True) if weight]
        if sign == "!=" and (len(used) > 1 or counted.any() or used[0].levels is None):
            raise self._fault(comparison, "!= can only rule out an option of one listed choice")
        size, span = (
            np.abs(weights) @ [(v.size, v.high - v.low) for v in self._variables]
        ).tolist()
        grain = _grain(weights, self._variables)
        if not math.isfinite(size):
            raise self._fault(comparison, "its numbers are too large")
        margin = 0.0
        if sign in ("<", ">") and counted.any():
            margin = 1 - (bound if sign == ">" else -bound) % 1  # to the next whole number
        elif sign in ("<", ">"):
            margin = STRICT_MARGIN * (min(abs(bound) or grain, grain) or 1) + 2 * ROUNDING * size
        low = -math.inf if sign[0] == "<" else bound + margin
        high = math.inf if sign[0] == ">" else bound - margin
        counts = bool(counted.any())
        negated = sign == "!="
        return Constraint(self._text, weights, low, high, counts, negated, span, grain)

    def _sum(self, depth: int) -> Sum:
        if depth > MAX_NESTING:
            raise self._fault(self._next, f"brackets pass the limit of {MAX_NESTING} deep")
        total = self._product(depth)
        while self._next[:2] in (("sign", "+"), ("sign", "-")):  # the factor takes its sign
            total = total.plus(self._product(depth))
        return total

    def _product(self, depth: int) -> Sum:
        product = self._factor(depth)
        while operator := self._take("*", "/"):
            factor = self._factor(depth)
            if factor.varies and (product.varies or operator.text == "/"):
                raise self._fault(operator, "it is not linear; multiply and divide by numbers only")
            if operator.text == "/" and not factor.constant:
                raise self._fault(operator, "it divides by zero")
            if factor.varies:
                product, factor = factor, product
            product = product.times(
                factor.constant if operator.text == "*" else 1 / factor.constant
            )
        return product

    def _factor(self, depth: int) -> Sum:
        sign = 1.0
        while token := self._take("+", "-"):
            sign *= -1 if token.text == "-" else 1
        token = self._next
        if token.kind == "number":
            self._at += 1
            return self._zero._replace(constant=sign * float(token.text))
        if self._take("("):
            factor = self._sum(depth + 1)
        elif token.text.casefold() == "count" and self._tokens[self._at + 1][:2] == ("sign", "("):
            self._at += 2
            members = self._name()
            while self._take(","):
                members = np.maximum(members, self._name())
            factor = self._zero._replace(counted=members)
        else:
            return self._zero._replace(linear=sign * self._name("a number or a choice's name"))
        if not self._take(")"):
            raise self._unexpected("a closing bracket")
        return factor.times(sign)

    def _name(self, expected: str = "a choice's name") -> Floats:
        if (token := self._next).kind != "name":
            raise self._unexpected(expected)
        names = [variable.name for variable in self._variables]
        if (place := _find(token.text, names)) is None:
            closest = quoted(nearest(token.text, names))
            raise self._fault(token, f"there is no {token.text!r}; the nearest name is {closest}")
        if self._variables[place].labels:
            pin = f"{quoted(names[place])} = option"
            raise self._fault(token, f"{token.text!r} is not a number; it can only stand in {pin}")
        self._at += 1
        return self._unit(place)

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *signs: str) -> Token | None:
        if (token := self._next).kind != "sign" or token.text not in signs:
            return None
        self._at += 1
        return token

    def _unit(self, place: int) -> Floats:
        return np.eye(1, len(self._variables), place)[0]

    def _unexpected(self, expected: str) -> ProblemError:
        token = self._next
        found = "the end" if token.kind == "end" else repr(token.text)
        hints = {"%": "write a share as its choice has it", ",": "the decimal mark is a point"}
        hint = hints.get(token.text, "put names with spaces or signs in `backticks`")
        hint = "" if token.kind == "end" else f" ({hint})"
        return self._fault(token, f"expected {expected}, but found {found}{hint}")

    def _fault(self, token: Token, reason: str) -> ProblemError:
        return ProblemError(
            f"in the constraint {self._text!r}, at character {token.start + 1}: {reason}."
        )


def _grain(weights: Floats, variables: Sequence[Variable]) -> float:
    """Return how far a sum's continuous terms can vary; if it has none, its finest step."""
    grains = np.abs(weights) * [variable.grain for variable in variables]
    continuous = grains[[not variable.discrete for variable in variables]].sum()
    return float(continuous or min(grains[grains > 0], default=0.0))


def _token(match: re.Match[str]) -> Token:
    kind = match.lastgroup or ""
    text = match[kind]
    start = match.end() - len(match[0].lstrip())
    if kind == "quoted":
        return Token("name", text.replace("``", "`"), start, match.end())
    return Token(kind, SPELLINGS.get(text, text), start, match.end())


def _find(word: str, known: Sequence[str]) -> int | None:
    """Return a word's place; failing that, the place of the only match in another case."""
    if word in known:
        return known.index(word)
    places = [i for i, other in enumerate(known) if _folded(other) == _folded(word)]
    return places[0] if len(places) == 1 else None


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
