"""Gates as products of Pauli rotations, exact up to a global phase."""

from collections.abc import Iterator
from functools import lru_cache
from math import pi
from typing import Any

from qiskit.synthesis import OneQubitEulerDecomposer

from qhl.gates.own_step import OwnStep, own_gates
from qhl.gates.standard import Placed, in_plain_gates

# The term, the angle of exp(−i·angle·term), the gate's place in the step, and whether that gate
# is just this rotation, by an angle that can be changed.
Rotation = tuple[str, float, int, bool]

_ADJUSTABLE = {"p": "Z", "u1": "Z"} | {
    "r" + axes.lower(): axes for axes in ("X", "Y", "Z", "XX", "YY", "ZZ", "ZX")
}
# Each with its rotations in order, in eighths of π.
_FIXED = {
    **{"x": [("X", 4)], "y": [("Y", 4)], "z": [("Z", 4)], "h": [("Z", 4), ("Y", 2)]},
    **{"sx": [("X", 2)], "sxdg": [("X", -2)], "s": [("Z", 2)], "sdg": [("Z", -2)]},
    **{"t": [("Z", 1)], "tdg": [("Z", -1)], "id": [], "barrier": [], "delay": []},
    **{"cz": [("ZI", 2), ("IZ", 2), ("ZZ", -2)], "cx": [("ZI", 2), ("IX", 2), ("ZX", -2)]},
}


def step_rotations(own: OwnStep) -> list[list[Rotation]]:
    """For each step. Equal steps in a row are one object."""
    texts = own.step if isinstance(own.step, tuple) else (own.step,)
    return (_cached if all(isinstance(text, str) for text in texts) else _each_step)(own)


def _each_step(own: OwnStep) -> list[list[Rotation]]:
    steps = own_gates(own)
    distinct = {id(gates): gates for gates in steps}
    found = {key: gate_rotations(gates) for key, gates in distinct.items()}
    return [found[id(gates)] for gates in steps]


_cached = lru_cache(maxsize=8)(_each_step)


def gate_rotations(gates: list[Placed]) -> list[Rotation]:
    return [
        (term, angle, place, gate.name in _ADJUSTABLE)
        for place, (gate, qubits) in enumerate(gates)
        for term, angle in _rotations(gate, qubits)
    ]


def _rotations(gate: Any, qubits: list[int]) -> Iterator[tuple[str, float]]:
    if gate.name in _ADJUSTABLE:
        turns = [(_ADJUSTABLE[gate.name], float(gate.params[0]) / 2)]
    elif gate.name in _FIXED:
        turns = [(axes, eighths * pi / 8) for axes, eighths in _FIXED[gate.name]]
    elif len(qubits) == 1:
        polar, last, first = OneQubitEulerDecomposer("ZYZ").angles(gate.to_matrix())
        turns = [("Z", first / 2), ("Y", polar / 2), ("Z", last / 2)]
    else:
        for part, on in in_plain_gates([(gate, qubits)]):
            yield from _rotations(part, on)
        return
    for axes, angle in turns:
        factors = sorted(zip(qubits, axes, strict=True))
        yield " ".join(f"{axis}{qubit}" for qubit, axis in factors if axis != "I"), angle
