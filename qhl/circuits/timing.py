"""When each instruction of a compiled circuit runs."""

from collections import defaultdict
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from qhl.circuits.chip import Chip


class Timed(NamedTuple):
    instruction: CircuitInstruction
    qubits: tuple[int, ...]
    start: float
    length: float


def timeline(circuit: QuantumCircuit, chip: Chip) -> list[Timed]:
    """Every instruction as late as possible, as IBM's devices schedule them. Times are seconds."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    remaining: dict[int, float] = defaultdict(float)
    backwards = []
    for instruction in reversed(circuit.data):
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if instruction.name == "delay":
            length = instruction.operation.duration * (chip.target.dt or 0.0)
        else:
            length = chip.duration(instruction.name, qubits)
        before_end = length + max(remaining[qubit] for qubit in qubits)
        remaining.update(dict.fromkeys(qubits, before_end))
        backwards.append((instruction, qubits, before_end, length))
    total = max(remaining.values(), default=0.0)
    return [Timed(i, qubits, total - left, length) for i, qubits, left, length in backwards[::-1]]


def circuit_seconds(circuit: QuantumCircuit, chip: Chip) -> float:
    return max((entry.start + entry.length for entry in timeline(circuit, chip)), default=0.0)
