"""Arithmetic in t. Python's parser reads it, and this module alone evaluates it.

Every value is a float and there are no loops, so the time taken is bounded by the length.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import combinations
from typing import Any

import numpy as np

from qhl.errors import InputError, shown, suggestion
from qhl.model.arrays import Floats
from qhl.model.units import UNIT_NAMES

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


# `end` is the time of the record being predicted.
RESERVED_NAMES = frozenset({"t", "end", *_CONSTANTS, *_FUNCTIONS, *UNIT_NAMES})
# A number with its unit is one factor, so that t/20 ns divides by both.
_WITH_UNIT = re.compile(
    rf"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) ?({'|'.join(UNIT_NAMES)}|µs)\b"
)


@dataclass(frozen=True)
class Expression:
    """A formula in t, such as "1 + 0.5*cos(pi*t)". It holds the `values` of its parameters, and the
    `settings` of its other names: units, `end`, and what was swept."""

    text: str
    values: tuple[tuple[str, float], ...] = ()
    settings: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        if not (self.values or self.settings):
            self._evaluated(_parse(self.text), dict.fromkeys(self.mentions, 1.0), np.zeros(1))

    def __call__(self, times: Floats) -> Floats:
        known = dict(self.values + self.settings)
        for name in (name for name in self.mentions if name not in known):
            raise InputError(unknown_name(name, self.text, known))
        return self._evaluated(_parse(self.text), known, times)

    @property
    def mentions(self) -> tuple[str, ...]:
        """Every name but t and the constants."""
        return _names(self.text)

    @property
    def is_steady(self) -> bool:
        return not _has_time(_parse(self.text))

    @property
    def shaping(self) -> frozenset[str]:
        """The names that meet t in more than a sum or a product, as a pulse's width does."""
        return _shaping(_parse(self.text))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return tuple(name for name, _ in self.values)

    def bound(self, values: Mapping[str, float]) -> "Expression":
        pairs = self._used(values)
        return Expression(self.text, pairs, self.settings) if pairs != self.values else self

    def set_to(self, settings: Mapping[str, float]) -> "Expression":
        """A setting may be an array, with an entry for each time that will be asked for."""
        pairs = self._used(settings)
        return Expression(self.text, self.values, pairs) if pairs or self.settings else self

    def _used(self, numbers: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
        used = {name: numbers[name] for name in self.mentions if name in numbers}
        return tuple((n, v if isinstance(v, np.ndarray) else float(v)) for n, v in used.items())

    def _evaluated(self, tree: ast.expr, values: Mapping[str, float], times: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                found = _evaluate(tree, {**_CONSTANTS, **values, "t": times}, 0)
                return found + np.zeros(np.shape(times))
        except InputError as error:
            raise InputError(f"{shown(self.text)} is not arithmetic in t: {error}") from None


def unknown_name(name: str, text: str, known: Iterable[str]) -> str:
    if name in UNIT_NAMES:
        return f'{shown(text)} is in {name}, so it needs time.unit, as in unit = "us"'
    hint = suggestion(name, [*known, "t", "pi", "e"])
    return (
        f"the name {shown(name)} in {shown(text)} is not known; {hint} (an unknown number goes "
        "into [parameters], and a swept one into a column of the data, or into [settings])"
    )


@lru_cache(maxsize=4096)
def edges(expression: Expression, end: float) -> Floats:
    """The times between 0 and `end` at which the formula may jump or kink."""
    numbers = expression.values + expression.settings
    found = [
        _switching_times(switch, tuple(pair for pair in numbers if pair[0] in _within(switch)), end)
        for switch in _switches(expression.text)
    ]
    return np.unique(np.concatenate([np.zeros(0), *found]))


@lru_cache(maxsize=16384)
def _switching_times(
    switch: ast.expr, numbers: tuple[tuple[str, float], ...], end: float
) -> Floats:
    cuts, names = np.linspace(0, end, _GRID + 1)[None], _CONSTANTS | dict(numbers)
    for _ in range(_CUTS + 1):
        with np.errstate(all="ignore"):
            sides = np.nan_to_num(_evaluate(switch, names | {"t": cuts}, 0) + 0 * cuts)
        row, place = (index[:_GRID] for index in np.nonzero(sides[:, 1:] != sides[:, :-1]))
        cuts = np.linspace(cuts[row, place], cuts[row, place + 1], _PARTS + 1, axis=1)
    return cuts[:, 0]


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
                yield from (ordered(*pair) for pair in combinations(arguments, 2))
            case ast.Call(func=ast.Name(id="abs" | "sign" | "step"), args=[argument]):
                yield from (ordered(argument, ast.Constant(0)), ordered(ast.Constant(0), argument))
            case ast.Call(func=ast.Name(id="floor" | "ceil")):
                yield node
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                yield ast.Call(ast.Name("floor"), [ast.BinOp(left, ast.Div(), right)], [])

    return tuple(switch for node in ast.walk(_parse(text)) for switch in within(node))


@lru_cache(maxsize=16384)
def _has_time(tree: ast.AST) -> bool:
    return any(getattr(node, "id", "") == "t" for node in ast.walk(tree))


@lru_cache(maxsize=4096)
def _shaping(tree: ast.expr) -> frozenset[str]:
    match tree:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult(), right=right):
            return _shaping(left) | _shaping(right)
        case ast.BinOp(left=part, op=ast.Div(), right=right) if not _has_time(right):
            return _shaping(part)
        case ast.UnaryOp(operand=part):
            return _shaping(part)
    return frozenset(_within(tree) if _has_time(tree) else ())


def _names(text: str) -> tuple[str, ...]:
    return _within(_parse(text))


@lru_cache(maxsize=16384)
def _within(tree: ast.expr) -> tuple[str, ...]:
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    named = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
    return tuple(sorted(named - {"t", *_CONSTANTS}))


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters")
    # ^ must become ** before parsing, or it would bind more loosely than +.
    source = " ".join(text.replace("^", "**").replace("−", "-").replace("·", "*").split())
    source = _WITH_UNIT.sub(r"(\1*\2)", source)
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
            if count == 2 < len(arguments):
                return reduce(function, map(value, arguments))
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
            return function(*map(value, arguments))
        case ast.Tuple():
            raise InputError("it holds a comma; write decimals with a point")
    raise InputError("only numbers, t, + - * / ** %, comparisons and plain functions are allowed")
