"""Arithmetic in t. Python's parser reads it, and this module alone evaluates it.

Every value is a float and there are no loops, so the time taken is bounded by the length.
"""

import ast
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qhl.errors import InputError, shown, suggestion
from qhl.model.arrays import Floats

MAX_LENGTH = 10_000
MAX_DEPTH = 200

_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("exp", "log", "sqrt", "abs", "sign", "floor", "ceil"),
        )
    },
    "step": (1, lambda x: np.heaviside(x, 1.0)),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


@dataclass(frozen=True)
class Expression:
    """A formula in t, such as "1 + 0.5*cos(pi*t)"."""

    text: str

    def __post_init__(self) -> None:
        self(np.zeros(1))

    def __call__(self, times: Floats) -> Floats:
        tree = _parse(self.text)
        try:
            with np.errstate(all="ignore"):
                return _evaluate(tree, times, 0) + np.zeros(np.shape(times))
        except InputError as error:
            raise InputError(f"{shown(self.text)} is not arithmetic in t: {error}") from None


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters")
    # ^ must become ** before parsing, or it would bind more loosely than +.
    source = " ".join(text.replace("^", "**").replace("−", "-").replace("·", "*").split())
    if "#" in source:
        raise InputError(f"{shown(text)} is not arithmetic in t: it holds a '#'")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "it cannot be parsed"
        raise InputError(f"{shown(text)} is not arithmetic in t: {cause}") from None


def _evaluate(node: ast.expr, times: Floats, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations")

    def value(child: ast.expr) -> Any:
        return _evaluate(child, times, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number) if abs(number) < 1e308 else np.inf
        case ast.Name(id="t"):
            return times
        case ast.Name(id=name):
            if name not in _CONSTANTS:
                raise InputError(f"the name {shown(name)} is not known; use t, pi or e")
            return _CONSTANTS[name]
        case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](value(operand))
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](value(left), value(right))
        case ast.Compare(ops=tests) if all(type(test) in _OPERATORS for test in tests):
            sides = [value(side) for side in (node.left, *node.comparators)]
            holds = np.float64(1)
            for index, test in enumerate(tests):
                holds = holds * _OPERATORS[type(test)](sides[index], sides[index + 1])
            return holds
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                hint = suggestion(name, _FUNCTIONS)
                raise InputError(f"the function {shown(name)} is not known; {hint}")
            count, function = _FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
            return function(*map(value, arguments))
        case ast.Tuple():
            raise InputError("it holds a comma; write decimals with a point")
    raise InputError("only numbers, t, + - * / ** %, comparisons and plain functions are allowed")
