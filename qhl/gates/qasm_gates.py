"""What an OpenQASM 3 gate applies: a standard gate, a file's definition, and modifiers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import GlobalPhaseGate, PhaseGate, XGate
from qiskit.quantum_info import Operator

from qhl.errors import InputError
from qhl.gates.standard import STANDARD_GATES, Placed, as_circuit, moved

MAX_GATES = 100_000
_OTHER_NAMES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp"}
# Angles at which two different gates do not agree by chance.
_GENERIC_ANGLES = (0.731, 0.283, 0.557, 0.911)


@dataclass(frozen=True)
class Definition:
    """`body(*angles)` lists its gates on the qubits 0, 1, … with their global phase, which a
    control turns into a relative one."""

    angles: int
    qubits: int
    body: Callable[..., list[Placed]]


def _single(gate: Any, *angles: float) -> list[Placed]:
    return [(gate.base_class(*angles), list(range(gate.num_qubits)))]


BUILT_IN = {
    name: Definition(len(gate.params), gate.num_qubits, partial(_single, gate))
    for name, gate in STANDARD_GATES.items()
}
BUILT_IN |= {other: BUILT_IN[name] for other, name in _OTHER_NAMES.items()}


def check_count(gates: int) -> None:
    if gates > MAX_GATES:
        raise InputError(f"makes more than {MAX_GATES:,} gates in one step")


def standard_where_equal(name: str, own: Definition) -> Definition:
    """A file that defines rzz as everyone does means the device's own rzz."""
    standard = BUILT_IN.get(name)
    if standard is None or (standard.angles, standard.qubits) != (own.angles, own.qubits):
        return own

    def phase_between(*angles: float) -> float | None:
        gates = own.body(*angles)
        if not all(isinstance(operation, Gate) for operation, _ in gates):
            return None  # a delay is lost on a matrix
        mine = Operator(as_circuit(gates, own.qubits)).data
        theirs = standard.body(*angles)[0][0].to_matrix()
        phase = float(np.angle(np.vdot(theirs, mine)))
        return phase if np.abs(mine - np.exp(1j * phase) * theirs).max() < 1e-12 else None

    def body(*angles: float) -> list[Placed]:
        phase = phase_between(*angles)
        if phase is None:
            return own.body(*angles)
        return standard.body(*angles) + [(GlobalPhaseGate(phase), [])] * (abs(phase) > 1e-12)

    try:
        agrees = phase_between(*_GENERIC_ANGLES[: own.angles]) is not None
    except InputError:  # it may hold for the angles that the file gives it
        return own
    return Definition(own.angles, own.qubits, body) if agrees else own


def inverted(gates: list[Placed]) -> list[Placed]:
    return [(operation.inverse(), qubits) for operation, qubits in reversed(gates)]


def raised(gates: list[Placed], qubits: int, power: float) -> list[Placed]:
    """A whole power repeats the gates, even those that would cancel."""
    if float(power).is_integer():
        check_count(max(len(gates), 1) * abs(int(power)))
        return (gates if power > 0 else inverted(gates)) * abs(int(power))
    if not qubits:
        return [(GlobalPhaseGate(operation.params[0] * power), []) for operation, _ in gates]
    alone = len(gates) == 1 and gates[0][1] == list(range(qubits))
    gate = gates[0][0] if alone else as_circuit(gates, qubits).to_gate()
    return [(gate.power(power), list(range(qubits)))]


def controlled(gates: list[Placed], qubits: int, *, on_zero: bool) -> list[Placed]:
    """With qubit 0 as the control, and the others moved up."""
    found: list[Placed] = []
    for operation, on in moved(gates, list(range(1, qubits + 1))):
        if not isinstance(operation, Gate) or operation.name == "id":
            found.append((operation, on))
        elif not on:
            found.append((PhaseGate(operation.params[0]), [0]))
        else:
            found.append((operation.control(1, annotated=False), [0, *on]))
    flips: list[Placed] = [(XGate(), [0])] * on_zero
    return flips + found + flips
