"""Pauli terms. A term is its canonical spelling, such as "Y0 Y1", with qubits ascending."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from qhl.errors import InputError, shown

_TERM = re.compile(r"(?:[XYZ][0-9]{1,9}\s*)+")
_FACTOR = re.compile(r"([XYZ])([0-9]+)")


def is_term(text: str) -> bool:
    return bool(_TERM.fullmatch(text.strip().upper()))


def parse_term(text: object, qubits: int | None = None) -> str:
    """The canonical spelling of a term, checked against the number of qubits if that is given."""
    if not isinstance(text, str) or not is_term(text):
        raise InputError(
            f"{shown(text)} is not a term; write X, Y or Z and a qubit number for each factor, "
            "as in 'X0' or 'Y0 Y1'"
        )
    found = [(int(qubit), axis) for axis, qubit in _FACTOR.findall(text.upper())]
    check_qubits([qubit for qubit, _ in found], qubits, text)
    return spell_term(found)


def check_qubits(named: Sequence[int], qubits: int | None, text: str) -> None:
    """Refuse a term or probe that names a qubit twice, or one that does not exist."""
    if len(set(named)) < len(named):
        raise InputError(f"{shown(text)} names a qubit twice")
    if qubits is not None and max(named) >= qubits:
        raise InputError(
            f"{shown(text)} names qubit {max(named)}, which is out of range: "
            f"with qubits = {qubits} they count from 0 to {qubits - 1}"
        )


def spell_term(found: Iterable[tuple[int, str]]) -> str:
    return " ".join(f"{axis}{qubit}" for qubit, axis in sorted(found))


@lru_cache(maxsize=1 << 16)
def factors(term: str) -> tuple[tuple[int, str], ...]:
    """The (qubit, axis) pairs of a canonical term."""
    return tuple((int(factor[1:]), factor[0]) for factor in term.split())


def support(term: str) -> frozenset[int]:
    return frozenset(qubit for qubit, _ in factors(term))


def flipped_qubits(term: str) -> frozenset[int]:
    """The qubits whose Z does not commute with the term."""
    return frozenset(qubit for qubit, axis in factors(term) if axis != "Z")


def commute(first: str, second: str) -> bool:
    axes = dict(factors(first))
    return sum(axes.get(qubit, axis) != axis for qubit, axis in factors(second)) % 2 == 0


def commutator_with_z(qubit: int, term: str) -> tuple[float, str]:
    """(c, Q) with −i[Z_qubit, term] = c·Q, for a term that flips the qubit."""
    axes = dict(factors(term))
    weight, axes[qubit] = (2.0, "Y") if axes[qubit] == "X" else (-2.0, "X")
    return weight, spell_term(axes.items())
