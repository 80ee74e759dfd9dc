"""An RDDL model as a list of arithmetic instructions, which one compiled loop runs.

A study makes millions of steps, and pyRDDLGym's own simulator is too slow for that. Here each
number of a step has a *register*, which is a place in one array. The first registers hold the
state and the action. An instruction reads up to three registers and writes a new one. False and
true are 0 and 1, so "and" is a product and "or" is a maximum.

Only the part of RDDL that the competition's seven domains use is supported.
"""

import io
import math
import warnings
from contextlib import redirect_stderr
from functools import reduce
from typing import Any, NamedTuple

import numba
import numpy as np
from pyRDDLGym.core.grounder import RDDLGrounder
from pyRDDLGym.core.parser.expr import Expression
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.parser.reader import RDDLReader
from rddlrepository import RDDLRepoManager

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, LESS, AT_MOST, EQUAL, EXP, IF = range(10)
# The operators that take any number of operands, from left to right.
CHAINED = {
    "+": ADD,
    "-": SUBTRACT,
    "*": MULTIPLY,
    "/": DIVIDE,
    "^": MULTIPLY,
    "&": MULTIPLY,
    "|": MAXIMUM,
}


class Program(NamedTuple):
    """One step of a model, and the facts that an episode needs.

    Attributes:
        instructions: `[n, 5]`: an operation, the register that it writes, and three that it reads.
        registers: Their values before a step, which are the constants and otherwise 0.
        coins: The registers that get a uniform random number, one for each `Bernoulli`.
        results: The register of each state fluent's next value, and last that of the reward.
        start: The state fluents at the start of an episode.
        switches: The number of action fluents.
        switches_at_once: The most of those that one action may turn on.
    """

    instructions: np.ndarray
    registers: np.ndarray
    coins: np.ndarray
    results: np.ndarray
    start: bytes
    switches: int
    switches_at_once: int

    def step(self, state: bytes, action: bytes, uniforms: np.ndarray) -> tuple[bytes, float]:
        """Return the next state and the reward. States and actions have a byte for each fluent."""
        registers = self.registers.copy()
        registers[: len(state) + len(action)] = np.frombuffer(state + action, np.uint8)
        registers[self.coins] = uniforms
        _run(self.instructions, registers)
        results = registers[self.results]
        return results[:-1].astype(np.uint8).tobytes(), float(results[-1])


def program_of(domain: str, instance: int) -> Program:
    """Return the program of an instance of one of rddlrepository's domains."""
    files = RDDLRepoManager().get_problem(domain)
    text = RDDLReader(files.get_domain(), files.get_instance(str(instance))).rddltxt
    parser = RDDLParser(lexer=None, verbose=False)
    with redirect_stderr(io.StringIO()):  # it warns about its own grammar
        parser.build()
    with warnings.catch_warnings():
        # pyRDDLGym's own simulator ignores this block of the older models too.
        warnings.filterwarnings("ignore", ".*State-action constraints are not implemented")
        model = _Grounder(parser.parse(text)).ground()

    translator = _Translator(model)
    next_values = [model.cpfs[model.next_state[name]][1] for name in model.state_fluents]
    results = [translator.translate(expression) for expression in (*next_values, model.reward)]
    return Program(
        instructions=np.array(translator.instructions),
        registers=np.array([value or 0.0 for value in translator.values]),
        coins=np.array(translator.coins, dtype=int),
        results=np.array(results),
        start=bytes(map(int, model.state_fluents.values())),
        switches=len(model.action_fluents),
        switches_at_once=model.max_allowed_actions,
    )


@numba.njit(error_model="numpy")
def _apply(operation: int, x: float, y: float, z: float) -> float:
    if operation == ADD:
        return x + y
    if operation == SUBTRACT:
        return x - y
    if operation == MULTIPLY:
        return x * y
    if operation == DIVIDE:
        return x / y
    if operation == MAXIMUM:
        return max(x, y)
    if operation == LESS:
        return 1.0 if x < y else 0.0
    if operation == AT_MOST:
        return 1.0 if x <= y else 0.0
    if operation == EQUAL:
        return 1.0 if x == y else 0.0
    if operation == EXP:
        return math.exp(x)
    return y if x else z


@numba.njit
def _run(instructions: np.ndarray, registers: np.ndarray) -> None:
    for row in range(len(instructions)):
        x = registers[instructions[row, 2]]
        y = registers[instructions[row, 3]]
        z = registers[instructions[row, 4]]
        registers[instructions[row, 1]] = _apply(instructions[row, 0], x, y, z)


class _Grounder(RDDLGrounder):
    """pyRDDLGym's grounder, which by itself cannot compare two objects, as in `?a ~= ?b`."""

    def _scan_expr_tree_pvar(self, expression: Any, bound: dict[str, str]) -> Any:
        variable = expression.args[0]
        if variable in bound:
            return Expression(("number", list(self.objects_rev).index(bound[variable])))
        return super()._scan_expr_tree_pvar(expression, bound)


class _Translator:
    """Turns a grounded model's expressions into instructions. Its methods return registers.

    Grounding writes out every combination of objects, and most of those are switched off by a
    non-fluent. So whatever is known before the step is worked out here, and needs no instruction.
    """

    def __init__(self, model: Any) -> None:
        self.instructions: list[tuple[int, ...]] = []
        self.values: list[float | None] = []  # of each register, if it holds a constant
        self.coins: list[int] = []
        self._constants: dict[float, int] = {}
        fluents = (*model.state_fluents, *model.action_fluents)
        self._named = {name: self._new_register() for name in fluents}
        for name, value in model.non_fluents.items():
            self._named[name] = self._constant(value)
        self._zero = self._constant(0)
        self._one = self._constant(1)

    def translate(self, expression: Any) -> int:
        kind, operator = expression.etype
        if kind == "constant":
            return self._constant(expression.args)
        if kind == "pvar":
            return self._named[operator]
        return self._combine(operator, [self.translate(part) for part in expression.args])

    def _combine(self, operator: str, operands: list[int]) -> int:
        match operator, operands:
            case "-", [x]:
                return self._emit(SUBTRACT, self._zero, x)
            case _ if operator in CHAINED:
                return reduce(lambda x, y: self._emit(CHAINED[operator], x, y), operands)
            case "~", [x]:
                return self._not(x)
            case "=>", [x, y]:
                return self._emit(MAXIMUM, self._not(x), y)
            case "==" | "<=>", [x, y]:
                return self._emit(EQUAL, x, y)
            case "~=", [x, y]:
                return self._not(self._emit(EQUAL, x, y))
            case "<", [x, y]:
                return self._emit(LESS, x, y)
            case ">", [x, y]:
                return self._emit(LESS, y, x)
            case "<=", [x, y]:
                return self._emit(AT_MOST, x, y)
            case ">=", [x, y]:
                return self._emit(AT_MOST, y, x)
            case "exp", [x]:
                return self._emit(EXP, x)
            case "if", [condition, then, otherwise]:
                return self._emit(IF, condition, then, otherwise)
            case "KronDelta", [x]:
                return x
            case "Bernoulli", [chance]:
                self.coins.append(self._new_register())
                return self._emit(LESS, self.coins[-1], chance)
        raise NotImplementedError(f"RDDL's {operator!r} of {len(operands)} operands.")

    def _not(self, x: int) -> int:
        return self._emit(SUBTRACT, self._one, x)

    def _emit(self, operation: int, *operands: int) -> int:
        """Add an instruction, unless its result is already in some register."""
        x, y, z = (*operands, self._zero, self._zero)[:3]
        if operation == MULTIPLY and self._zero in (x, y):
            return self._zero
        if operation == MULTIPLY and self._one in (x, y):
            return y if x == self._one else x
        if operation in (ADD, MAXIMUM) and self._zero in (x, y):
            return y if x == self._zero else x
        known = [value for register in (x, y, z) if (value := self.values[register]) is not None]
        if len(known) == 3:
            return self._constant(_apply(operation, known[0], known[1], known[2]))
        result = self._new_register()
        self.instructions.append((operation, result, x, y, z))
        return result

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._new_register(float(value))
        return self._constants[value]

    def _new_register(self, value: float | None = None) -> int:
        self.values.append(value)
        return len(self.values) - 1
