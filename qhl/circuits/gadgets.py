"""The pieces of a circuit: a probe, a Pauli rotation, and a weak measurement."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qhl.model.probes import eigenstates
from qhl.model.terms import factors

_PREPARATIONS = {
    "Z+": (),
    "Z-": ("x",),
    "X+": ("h",),
    "X-": ("x", "h"),
    "Y+": ("h", "s"),
    "Y-": ("h", "sdg"),
}
_NAMED_ROTATIONS = {"X", "Y", "Z", "XX", "YY", "ZZ"}


def prepare(circuit: QuantumCircuit, probe: str, system: Sequence[Any]) -> None:
    for qubit, state in zip(system, eigenstates(probe), strict=True):
        for gate in _PREPARATIONS[state]:
            getattr(circuit, gate)(qubit)


def rotate(circuit: QuantumCircuit, term: str, angle: float, system: Sequence[Any]) -> None:
    """exp(−i·angle·term)."""
    qubits = [system[qubit] for qubit, _ in factors(term)]
    axes = "".join(axis for _, axis in factors(term))
    if axes in _NAMED_ROTATIONS:
        getattr(circuit, "r" + axes.lower())(2 * angle, *qubits)
        return
    turn_to_z(circuit, axes, qubits)
    for control, target in pairwise(qubits):
        circuit.cx(control, target)
    circuit.rz(2 * angle, qubits[-1])
    for control, target in reversed(list(pairwise(qubits))):
        circuit.cx(control, target)
    turn_to_z(circuit, axes, qubits, undo=True)


def turn_to_z(
    circuit: QuantumCircuit, axes: str, qubits: Sequence[Any], *, undo: bool = False
) -> None:
    """Change each qubit's basis so that its axis becomes Z."""
    for axis, qubit in zip(axes, qubits, strict=True):
        if axis == "X":
            circuit.h(qubit)
        elif axis == "Y":
            circuit.rx(-np.pi / 2 if undo else np.pi / 2, qubit)


def couple(circuit: QuantumCircuit, strength: float, qubit: Any, ancilla: Any) -> None:
    """Entangle an ancilla in |0⟩ so that reading x = ±1 on it applies √((1 + x·strength·Z)/2)."""
    circuit.ry(float(np.arccos(strength)), ancilla)
    circuit.cx(qubit, ancilla)
