"""Probes: products of Pauli eigenstates, each held as its spelling, such as "X0+ Y1- Z2+"."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from qhl.errors import InputError, shown
from qhl.model.arrays import Floats
from qhl.model.terms import check_qubits, factors

EIGENSTATES = ("X+", "X-", "Y+", "Y-", "Z+", "Z-")

_PROBE = re.compile(r"(?:[XYZ][0-9]{1,9}[+-]\s*)+")
_FACTOR = re.compile(r"([XYZ])([0-9]+)([+-])")
_QISKIT_LABELS = dict(zip("+-rl01", EIGENSTATES, strict=True))


def parse_probe(text: object, qubits: int | None = None, *, qiskit_labels: bool = True) -> str:
    """The canonical spelling of a probe, or of a Qiskit state label (qubit 0 on the right)."""
    word = text.strip().replace("−", "-").replace("–", "-") if isinstance(text, str) else ""
    if qiskit_labels and word and set(word) <= set(_QISKIT_LABELS):
        found = list(enumerate(_QISKIT_LABELS[label] for label in reversed(word)))
    elif _PROBE.fullmatch(word.upper()):
        found = [(int(qubit), axis + sign) for axis, qubit, sign in _FACTOR.findall(word.upper())]
    else:
        raise InputError(
            f"{shown(text)} is not a probe; give an axis, the qubit and a sign for every qubit, "
            "as in 'X0+ Y1- Z2+'"
        )
    check_qubits([qubit for qubit, _ in found], qubits, word)
    states = dict(found)
    for qubit in range(qubits or max(states) + 1):
        if qubit not in states:
            raise InputError(f"the probe {shown(word)} gives no state for qubit {qubit}")
    return spell_probe(states[qubit] for qubit in sorted(states))


def spell_probe(states: Iterable[str]) -> str:
    """A probe from one of EIGENSTATES for each qubit, qubit 0 first."""
    return " ".join(f"{axis}{qubit}{sign}" for qubit, (axis, sign) in enumerate(map(tuple, states)))


def eigenstates(probe: str) -> list[str]:
    """The inverse of `spell_probe`."""
    return [factor[0] + factor[-1] for factor in probe.split()]


def bloch_vectors(probes: Sequence[str]) -> Floats:
    """⟨X⟩, ⟨Y⟩ and ⟨Z⟩ in shape (probe, qubit, 3)."""
    vectors = np.kron(np.eye(3), [[1.0], [-1.0]])
    return vectors[[[EIGENSTATES.index(state) for state in eigenstates(p)] for p in probes]]


def expectation(bloch: Floats, term: str) -> Floats:
    """⟨term⟩ in each probe, from `bloch_vectors`."""
    return np.prod([bloch[:, qubit, "XYZ".index(axis)] for qubit, axis in factors(term)], axis=0)
