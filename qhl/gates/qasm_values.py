"""The values of OpenQASM 3 expressions: numbers, durations and qubits."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from openqasm3 import ast
from qiskit.utils import apply_prefix

from qhl.errors import InputError, check_number, shown, suggestion

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
CONSTANTS |= {"euler": math.e, "ℇ": math.e}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "pow")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan")},
    "floor": math.floor,
    "ceiling": math.ceil,
    "mod": operator.mod,
    # Qiskit writes these, though the language lacks them.
    **{name: getattr(math, name) for name in ("asin", "acos", "atan")},
    "abs": abs,
    "sign": lambda x: (x > 0) - (x < 0),
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "**": math.pow,
}


@dataclass(frozen=True)
class Duration:
    """In seconds, "s", or in a device's clock ticks, "dt"."""

    length: float
    unit: str


@dataclass(frozen=True)
class Qubits:
    """A gate on a register is repeated for each of its qubits."""

    numbers: tuple[int, ...]
    is_register: bool


def value_of(node: Any, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.IntegerLiteral() | ast.FloatLiteral() | ast.BitstringLiteral():
            return node.value
        case ast.DurationLiteral():
            return duration(node.value, node.unit.name)
        case ast.Identifier(name=name):
            if name not in names:
                raise InputError(f"the name {shown(name)} is not declared")
            return names[name]
        case ast.UnaryExpression() if node.op.name == "-":
            return -number_of(node.expression, names)
        case ast.BinaryExpression():
            return _combined(node.op.name, value_of(node.lhs, names), value_of(node.rhs, names))
        case ast.FunctionCall(name=ast.Identifier(name=name)):
            if name not in _FUNCTIONS:
                hint = suggestion(name, _FUNCTIONS)
                raise InputError(f"the function {shown(name)} is not known; {hint}")
            return _applied(name, _FUNCTIONS[name], *(number_of(a, names) for a in node.arguments))
        case ast.Cast(type=ast.FloatType()):
            return number_of(node.argument, names)
        case ast.IndexExpression():
            return _indexed(qubits_of(node.collection, names), node.index, names)
        case ast.IndexedIdentifier():
            qubits = qubits_of(node.name, names)
            for index in node.indices:
                qubits = _indexed(qubits, index, names)
            return qubits
        case ast.Concatenation():
            first, second = qubits_of(node.lhs, names), qubits_of(node.rhs, names)
            return Qubits(first.numbers + second.numbers, True)
    raise InputError(f"qhl cannot evaluate an expression of the kind {type(node).__name__}")


def number_of(node: Any, names: Mapping[str, Any]) -> Any:
    value = value_of(node, names)
    if not isinstance(value, int | float):
        raise InputError("needs a number")
    check_number(value, "a number")
    return value


def integer_of(node: Any, names: Mapping[str, Any]) -> int:
    return whole(number_of(node, names))


def qubits_of(node: Any, names: Mapping[str, Any]) -> Qubits:
    value = value_of(node, names)
    if not isinstance(value, Qubits):
        raise InputError("needs a qubit or a register of qubits")
    return value


def whole(number: float) -> int:
    if not math.isclose(number, round(number), rel_tol=1e-12):
        raise InputError(f"needs a whole number, not {number:g}")
    return round(number)


def duration(length: float, unit: str) -> Duration:
    return Duration(length, unit) if unit == "dt" else Duration(apply_prefix(length, unit), "s")


def _combined(symbol: str, left: Any, right: Any) -> Any:
    if symbol not in _OPERATORS:
        raise InputError(f"the operator {symbol} is not arithmetic; use {' '.join(_OPERATORS)}")
    work = _OPERATORS[symbol]
    match left, symbol, right:
        case int(), "/", int() if right:
            if left % right:
                raise InputError(
                    f"OpenQASM rounds {left}/{right} to a whole number; write {left}.0/{right}"
                )
            return left // right
        case int() | float(), _, int() | float():
            return _applied(symbol, work, left, right)
        case Duration(), "*" | "/", int() | float():
            return Duration(_applied(symbol, work, left.length, right), left.unit)
        case int() | float(), "*", Duration():
            return _combined(symbol, right, left)
        case Duration(), "+" | "-", Duration() if left.unit == right.unit:
            return Duration(work(left.length, right.length), left.unit)
    raise InputError(f"{symbol} cannot combine these two kinds of value")


def _applied(name: str, function: Callable[..., Any], *arguments: float) -> Any:
    try:
        value = function(*arguments)
        check_number(value, name)
    except (ArithmeticError, TypeError, ValueError):
        listed = " and ".join(map(shown, arguments)) or "nothing"
        raise InputError(f"{name} of {listed} has no finite, real value") from None
    return value


def _indexed(qubits: Qubits, index: Any, names: Mapping[str, Any]) -> Qubits:
    count = len(qubits.numbers)

    def position(node: Any) -> int:
        number = integer_of(node, names)
        if not -count <= number < count:
            raise InputError(f"the index {number} is outside a register of {count}")
        return number % count

    match index:
        case ast.DiscreteSet():
            positions = [position(entry) for entry in index.values]
        case [ast.RangeDefinition(start=start, end=end, step=step)]:
            stride = 1 if step is None else integer_of(step, names)
            if not stride:
                raise InputError("a range cannot have a step of 0")
            first, last = (0, count - 1) if stride > 0 else (count - 1, 0)
            first = first if start is None else position(start)
            last = last if end is None else position(end)
            positions = list(range(first, last + (1 if stride > 0 else -1), stride))
        case [entry]:
            return Qubits((qubits.numbers[position(entry)],), False)
        case _:
            raise InputError("a register takes one index")
    return Qubits(tuple(qubits.numbers[place] for place in positions), True)
