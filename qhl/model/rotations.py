"""Pauli strings carried through the rotations of a user's step."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qhl.model.terms import commute, factors, spell_term, support

_DUST = 1e-9


class Rotation(NamedTuple):
    """exp(−i·angle·term), from the step's gate at `place`, whose angle may be `adjustable`."""

    term: str
    angle: float
    place: int
    adjustable: bool


class Occurrence(NamedTuple):
    """A rotation, and the `term` and `sign` that it has without the changes of basis around it."""

    rotation: Rotation
    term: str
    sign: float


def carried(term: str, rotations: Iterable[Rotation], sense: int = 1) -> dict[str, float]:
    """U·term·U† as a sum of terms. A `sense` of −1 inverts each rotation."""
    total = {term: 1.0}
    for axis, angle, *_ in rotations:
        moved: dict[str, float] = defaultdict(float)
        for string, weight in total.items():
            if commute(string, axis):
                moved[string] += weight
            else:
                sign, partner = _half_commutator(axis, string)
                moved[string] += weight * math.cos(2 * angle)
                moved[partner] += weight * sign * math.sin(2 * sense * angle)
        total = {string: weight for string, weight in moved.items() if abs(weight) > _DUST}
    return total


def occurrences(rotations: Sequence[Rotation]) -> list[Occurrence]:
    """The step as a product of terms. Quarter turns are changes of basis if they all cancel, and
    otherwise terms like the rest."""
    frame, found = list[Rotation](), []
    for rotation in rotations:
        quarters = rotation.angle / (math.pi / 4)
        if round(quarters) and abs(quarters - round(quarters)) < _DUST:
            frame.insert(0, rotation)
        else:
            ((term, sign),) = carried(rotation.term, frame, -1).items()
            found.append(Occurrence(rotation, term, round(sign)))
    axes = (f"{axis}{q}" for q in set().union(*(support(r.term) for r in frame)) for axis in "XZ")
    if all(carried(axis, frame, -1).get(axis, 0) > 0 for axis in axes):
        return found
    return [Occurrence(rotation, rotation.term, 1) for rotation in rotations]


def shares(found: Sequence[Occurrence], terms: Iterable[str]) -> list[tuple[Occurrence, float]]:
    """The occurrences of these terms in order, each with its share of the term's angle. Where a
    term turns both ways, as in an echo, the way of its sum has it all."""
    wanted, totals = set(terms), dict[str, list[float]]()
    for entry in (entry for entry in found if entry.term in wanted):
        totals.setdefault(entry.term, []).append(entry.sign * entry.rotation.angle)
    parts = {}
    for term, angles in totals.items():
        sizes = [max(angle * math.copysign(1, sum(angles)), _DUST) for angle in angles]
        parts[term] = iter([size / sum(sizes) for size in sizes])
    return [(entry, next(parts[entry.term])) for entry in found if entry.term in wanted]


def _half_commutator(first: str, second: str) -> tuple[float, str]:
    """(c, Q) with −i·first·second = c·Q, for strings that anticommute."""
    axes, phase = dict(factors(second)), -1j
    for qubit, axis in factors(first):
        other = axes.pop(qubit, None)
        if other is None:
            axes[qubit] = axis
        elif other != axis:
            (axes[qubit],) = set("XYZ") - {axis, other}
            phase *= 1j if axis + other in "XYZX" else -1j
    return phase.real, spell_term(axes.items())
