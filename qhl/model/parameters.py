"""Named parameters: unknown numbers that the coefficients' expressions share."""

import keyword
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qhl.errors import InputError, check_number, located, shown, suggestion
from qhl.model.arrays import Floats
from qhl.model.coefficients import with_unit
from qhl.model.expression import RESERVED_NAMES, Expression, edges
from qhl.model.hamiltonian import INSTANT, Hamiltonian
from qhl.model.terms import is_term

# A finite difference, as a share of the parameter's reach: about the root of the rounding error.
_NUDGE = 1e-7
# A doubled step raises a linear effect by 2, a root's by 1.4, and a saturated one by nothing.
_STILL_GROWING = 1.3


@dataclass(frozen=True)
class Parameter:
    start: float
    min: float = -math.inf
    max: float = math.inf


def as_parameters(source: Any, unit: str | None = None) -> dict[str, Parameter]:
    """From a mapping of names to a start, or to a mapping with start, min and max."""
    if source is None:
        return {}
    if not isinstance(source, Mapping):
        raise InputError(f"must map names to their starts, not be {shown(source)}")
    parameters = {}
    for given, value in source.items():
        name = parameter_name(given)
        if not name.isidentifier():
            raise InputError(f"{shown(given)} is not a name; use letters, digits and _")
        if name in RESERVED_NAMES or keyword.iskeyword(name) or is_term(name):
            raise InputError(f"{shown(given)} already has a meaning; choose another name")
        if name in parameters:
            raise InputError(f"{name}: is given twice")
        with located(name):
            parameters[name] = _parameter(value, unit)
    return parameters


def parameter_name(given: object) -> str:
    """As the parser spells it, to which the micro sign and the Greek mu are one letter."""
    return unicodedata.normalize("NFKC", given.strip()) if isinstance(given, str) else ""


def parameter_reaches(
    hamiltonian: Hamiltonian, parameters: Mapping[str, Parameter], duration: float
) -> Floats:
    """Each parameter's own scale, in whatever unit it has: its start, doubled for as long as that
    raises its effect and the effect adds up to less than a radian."""
    times = (np.arange(256) + 0.5) / 256 * duration
    formulas = [value for value in hamiltonian.values() if isinstance(value, Expression)]

    def phase(name: str, step: float) -> float:
        parameter = parameters[name]
        moved = {name: parameter.start + (step if parameter.start < parameter.max else -step)}
        gaps = [
            f.bound(dict(f.values) | moved)(times) - f(times) for f in formulas if name in f.names
        ]
        return float(np.abs(gaps).mean(axis=1).max() * duration)

    def reach(name: str) -> float:
        parameter = parameters[name]
        for step in (abs(parameter.start) or 1e-15) * 2.0 ** np.arange(110):
            here, further = phase(name, step), phase(name, 2 * step)
            if not here < 1 or (here > _NUDGE and not further > _STILL_GROWING * here):
                return step
        return abs(parameter.start) or 1.0

    return np.array([min(reach(name), p.max - p.min) for name, p in parameters.items()])


def parameter_slopes(
    formula: Expression, reaches: Floats, times: Floats, weights: Floats, end: float
) -> Floats:
    """d (weight·formula) / d parameter in shape (time, parameter). A weight of 0 marks an edge,
    and gets the area that a jump there sweeps as it moves."""
    here, marks, instant = formula(times), np.flatnonzero(weights == 0), INSTANT * end
    slopes = np.zeros((len(times), len(reaches)))
    for column, ((name, value), nudge) in enumerate(
        zip(formula.values, _NUDGE * reaches, strict=True)
    ):
        above, below = (
            formula.bound(dict(formula.values) | {name: value + s}) for s in (nudge, -nudge)
        )
        # The smaller of the two sides, since a jump or the end of the domain may lie on the other.
        sides = np.nan_to_num([above(times) - here, here - below(times)], nan=np.inf)
        gentler = np.where(np.abs(sides[0]) < np.abs(sides[1]), *sides)
        slopes[:, column] = np.where(np.abs(gentler) < 1e300, gentler, 0) / nudge * weights
        moves_edges = len(marks) and name in formula.shaping
        if moves_edges and len(own := edges(formula, end)) and len(moved := edges(above, end)):
            at = own[np.abs(own - times[marks, None]).argmin(axis=1)]
            jump = np.nan_to_num(formula(at - instant) - formula(at + instant))
            shift = moved[np.abs(moved - at[:, None]).argmin(axis=1)] - at
            slopes[marks, column] = jump * shift / nudge * (np.abs(at - times[marks]) <= instant)
    return slopes


def _parameter(value: Any, unit: str | None) -> Parameter:
    if isinstance(value, Parameter):
        return value
    if not isinstance(value, Mapping):
        return Parameter(check_number(with_unit(value, "the start", unit), "the start"))
    keys, numbers = ("start", "min", "max"), {}
    for given, number in value.items():
        key = str(given).strip().lower()
        if key not in keys:
            raise InputError(f"unknown key {shown(given)}; {suggestion(key, keys)}")
        if (key, number) not in (("min", -math.inf), ("max", math.inf)):
            numbers[key] = check_number(with_unit(number, key, unit), key)
    if "start" not in numbers:
        raise InputError("start: is missing")
    found = Parameter(**numbers)
    if found.min >= found.max:
        raise InputError(f"min, {found.min:g}, must be less than max, {found.max:g}")
    if not found.min <= found.start <= found.max:
        raise InputError(f"the start, {found.start:g}, is outside {found.min:g} to {found.max:g}")
    return found
