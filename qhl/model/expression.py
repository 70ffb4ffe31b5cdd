"""Arithmetic in t. Python's parser reads it, and this module alone evaluates it.

Every value is a float and there are no loops, so the time taken is bounded by the length.
"""

import ast
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qhl.errors import InputError, shown, suggestion
from qhl.model.arrays import Floats

MAX_LENGTH = 10_000
MAX_DEPTH = 200
# Edges are bracketed on this many points, and each cut narrows a bracket this many times.
_GRID, _CUTS, _PARTS = 4096, 8, 32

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


# `end` is set aside for the time of the record being predicted.
RESERVED_NAMES = frozenset({"t", "end", *_CONSTANTS, *_FUNCTIONS})


@dataclass(frozen=True)
class Expression:
    """A formula in t, such as "1 + 0.5*cos(pi*t)", and the values of the parameters in it."""

    text: str
    values: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        if not self.values:  # names are checked when they get their values
            self._evaluated(_parse(self.text), dict.fromkeys(self.names, 1.0), np.zeros(1))

    def __call__(self, times: Floats) -> Floats:
        return self._evaluated(_parse(self.text), dict(self.values), times)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return _names(self.text)

    def bound(self, values: Mapping[str, float]) -> "Expression":
        for name in (name for name in self.names if name not in values):
            hint = suggestion(name, [*values, "t", "pi", "e"])
            raise InputError(
                f"the name {shown(name)} in {shown(self.text)} is not known; {hint} "
                "(an unknown number goes into [parameters])"
            )
        pairs = tuple((name, float(values[name])) for name in self.names)
        return Expression(self.text, pairs) if pairs != self.values else self

    def _evaluated(self, tree: ast.expr, values: Mapping[str, float], times: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                found = _evaluate(tree, {**_CONSTANTS, **values, "t": times}, 0)
                return found + np.zeros(np.shape(times))
        except InputError as error:
            raise InputError(f"{shown(self.text)} is not arithmetic in t: {error}") from None


@lru_cache(maxsize=4096)
def edges(expression: Expression, end: float) -> Floats:
    """The times between 0 and `end` at which the formula may jump or kink."""
    found = [np.zeros(0)]
    for switch in _switches(expression.text):
        cuts = np.linspace(0, end, _GRID + 1)[None]
        for _ in range(_CUTS + 1):
            sides = np.nan_to_num(expression._evaluated(switch, dict(expression.values), cuts))
            row, place = (index[:_GRID] for index in np.nonzero(sides[:, 1:] != sides[:, :-1]))
            cuts = np.linspace(cuts[row, place], cuts[row, place + 1], _PARTS + 1, axis=1)
        found.append(cuts[:, 0])
    return np.unique(np.concatenate(found))


@lru_cache(maxsize=4096)
def _switches(text: str) -> tuple[ast.expr, ...]:
    """Formulas that are constant wherever this one is smooth."""

    def ordered(first: ast.expr, second: ast.expr) -> ast.expr:
        return ast.Compare(first, [ast.Lt()], [second])

    def within(node: ast.AST) -> Iterator[ast.expr]:
        match node:
            case ast.Compare(left=left, comparators=others):
                yield from map(ordered, [left, *others], others)
                yield from map(ordered, others, [left, *others])  # for an edge at 0 itself
            case ast.Call(func=ast.Name(id="min" | "max"), args=arguments):
                yield ordered(*arguments)
            case ast.Call(func=ast.Name(id="abs" | "sign" | "step"), args=[argument]):
                yield from (ordered(argument, ast.Constant(0)), ordered(ast.Constant(0), argument))
            case ast.Call(func=ast.Name(id="floor" | "ceil")):
                yield node
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                yield ast.Call(ast.Name("floor"), [ast.BinOp(left, ast.Div(), right)], [])

    return tuple(switch for node in ast.walk(_parse(text)) for switch in within(node))


@lru_cache(maxsize=4096)
def _names(text: str) -> tuple[str, ...]:
    nodes = list(ast.walk(_parse(text)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    named = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
    return tuple(sorted(named - {"t", *_CONSTANTS}))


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


def _evaluate(node: ast.expr, names: Mapping[str, Any], depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations")

    def value(child: ast.expr) -> Any:
        return _evaluate(child, names, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number) if abs(number) < 1e308 else np.inf
        case ast.Name(id=name):
            if name not in names:
                raise InputError(f"the name {shown(name)} is not known; {suggestion(name, names)}")
            return names[name]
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
