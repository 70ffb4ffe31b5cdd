"""Coefficients μ(t): a number, an expression, a callable or sampled values."""

import keyword
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qhl.errors import InputError, check_number, located, shown
from qhl.model.arrays import Floats
from qhl.model.expression import RESERVED_NAMES, Expression, edges
from qhl.model.units import UNIT_NAMES, unit_values

# A sample that leaves its neighbors' chord by less of the range lies on a smooth curve.
_CORNER = 1e-3
# Points of the window at which a coefficient is looked at, so that no pulse goes unseen.
_SCAN = 2**14


@dataclass(frozen=True)
class Samples:
    """Values at increasing times, joined by straight lines and held flat past both ends."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.values)


Coefficient = float | Expression | Samples | Callable[[float], float]


@dataclass(frozen=True, eq=False)
class Scan:
    """A coefficient's values in the middles of cells of this length, from t = 0."""

    cell: float
    values: Floats

    @cached_property
    def times(self) -> Floats:
        return self.cell * (np.arange(len(self.values)) + 0.5)

    @cached_property
    def moments(self) -> list[tuple[Floats, Floats]]:
        """The values, and their squares on the same scale, each with its area before each cell."""
        both = self.values, self.values**2 / (np.abs(self.values).max() or 1)
        return [(values, self.cell * (np.cumsum(values) - values)) for values in both]


def as_coefficient(value: Any) -> Coefficient:
    """Read any accepted form. Samples are (times, values), or a mapping with those two keys."""
    if isinstance(value, str):
        return Expression(value)
    if hasattr(value, "bind_all"):  # a Qiskit Parameter or formula; the engine imports no Qiskit
        return _from_qiskit(value)
    if callable(value):
        return value
    if isinstance(value, Mapping):
        if set(value) != {"times", "values"}:
            raise InputError(f"samples need the keys times and values, not {shown(list(value))}")
        return _samples(value["times"], value["values"])
    if isinstance(value, tuple | list) or np.ndim(value) > 0:
        if len(value) != 2:
            raise InputError("samples need both their times and their values")
        return _samples(*value)
    return _real(value)


def evaluate(coefficient: Coefficient, times: Floats) -> Floats:
    """The coefficient at each time, all checked to be finite."""
    if isinstance(coefficient, Expression | Samples):
        values = coefficient(times)
    elif callable(coefficient):
        values = np.array([_call(coefficient, float(time)) for time in times])
    else:
        return np.full(len(times), coefficient)
    if not np.isfinite(values).all():
        first = np.argmin(np.isfinite(values))
        raise InputError(f"must be finite, but is {values[first]} at t = {times[first]:g}")
    return values


def parameter_names(coefficient: Coefficient) -> tuple[str, ...]:
    return coefficient.names if isinstance(coefficient, Expression) else ()


def swept_names(coefficient: Coefficient) -> tuple[str, ...]:
    """Those that are neither parameters nor units."""
    mentions = coefficient.mentions if isinstance(coefficient, Expression) else ()
    return tuple(n for n in mentions if n not in (*parameter_names(coefficient), *UNIT_NAMES))


def with_unit(value: Any, place: str, unit: str | None) -> Any:
    """A text such as "2*pi*5 MHz" as its number. Anything else is left to its own check."""
    if not (isinstance(value, str) and re.search("|".join([*UNIT_NAMES, "µs"]), value)):
        return value
    with located(place):
        first, second = Expression(value).set_to(unit_values(unit))(np.array([0.5, 0.7])).tolist()
    return first if first == second else value


def coefficient_edges(coefficient: Coefficient, end: float) -> Floats:
    """The times up to `end` at which it is known to jump or kink."""
    if isinstance(coefficient, Samples):
        times = np.array(
            [coefficient.times[0] - end, *coefficient.times, coefficient.times[-1] + end]
        )
        values = np.pad(coefficient.values, 1, "edge")
        before, after = np.diff(times)[:-1], np.diff(times)[1:]
        chord = (after * values[:-2] + before * values[2:]) / (before + after)
        inner = times[1:-1][np.abs(values[1:-1] - chord) > _CORNER * np.ptp(values)]
        return inner[(inner > 0) & (inner < end)]
    return edges(coefficient, end) if isinstance(coefficient, Expression) else np.zeros(0)


def scanned(coefficient: Coefficient, end: float) -> Scan | None:
    """None for a constant, or for a function that does not exist all the way to `end`."""
    if not callable(coefficient) or (isinstance(coefficient, Expression) and coefficient.is_steady):
        return None
    return (_kept_scan if isinstance(coefficient, Hashable) else _scan)(coefficient, end)


def _scan(coefficient: Coefficient, end: float) -> Scan | None:
    try:
        return Scan(end / _SCAN, evaluate(coefficient, (np.arange(_SCAN) + 0.5) * end / _SCAN))
    except InputError:
        return None


_kept_scan = lru_cache(maxsize=256)(_scan)


def faithful_times(coefficient: Coefficient, times: Floats) -> Floats:
    """With more wherever straight lines between these would miss a feature."""
    if (scan := scanned(coefficient, times[-1])) is None:
        return times
    lines = np.interp(scan.times, times, evaluate(coefficient, times.clip(1e-9 * times[-1])))
    spans = np.searchsorted(times, scan.times)
    missed = spans[np.abs(lines - scan.values) > _CORNER * np.ptp(scan.values) + 1e-12]
    return np.union1d(times, scan.times[np.isin(spans, missed)])


def _from_qiskit(formula: Any) -> Coefficient:
    """A Parameter named t is the time, and any other is one of the experiment's parameters."""
    if not formula.parameters:
        return _real(formula.numeric())
    names = sorted(parameter.name for parameter in formula.parameters)
    for name in names:
        if (
            not name.isidentifier()
            or keyword.iskeyword(name)
            or name in RESERVED_NAMES - {"t", "end"}
        ):
            raise InputError(f"the Parameter {shown(name)} needs another name, or a value")
    expression = Expression(str(formula))
    # Qiskit prints a formula for people to read, so the text is checked against the formula.
    for start in (0.31, 0.83):
        values = {name: start + 0.07 * index for index, name in enumerate(names)}
        read = expression.bound(values)(np.array([values.get("t", 0.0)]))[0]
        with suppress(ArithmeticError, RuntimeError, ValueError):  # outside its domain
            meant = formula.bind_all({p: values[p.name] for p in formula.parameters})
            if np.isfinite(read) and abs(read - meant) > 1e-9 * abs(meant):
                break
    else:
        return expression
    raise InputError(f"Qiskit's text for {shown(formula)} differs from it; write an expression")


def _call(function: Callable[[float], float], time: float) -> float:
    try:
        return _real(function(time))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"the function failed at t = {time:g}: {error}") from error


def _real(value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    # SparsePauliOp keeps complex coefficients, with rounding dust in the imaginary part.
    if isinstance(value, complex) and abs(value.imag) <= 1e-12 * max(1.0, abs(value.real)):
        value = value.real
    return check_number(value, "the coefficient")


def _samples(times: Any, values: Any) -> Samples:
    if not all(isinstance(part, list | tuple) or np.ndim(part) == 1 for part in (times, values)):
        raise InputError("samples need a list of times and a list of values")
    if len(times) != len(values) or len(times) == 0:
        raise InputError(f"samples have {len(times)} times and {len(values)} values")
    samples = Samples(
        tuple(check_number(time, "a sample's time") for time in times),
        tuple(check_number(value, "a sample's value") for value in values),
    )
    if np.any(np.diff(samples.times) <= 0):
        raise InputError("the times of the samples must increase")
    return samples
