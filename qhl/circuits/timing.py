"""When each instruction of a compiled circuit runs."""

from collections.abc import Iterator
from functools import cache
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
    backwards = list(_backwards(circuit, chip))
    total = max((before_end for _, _, before_end, _ in backwards), default=0.0)
    return [Timed(i, qubits, total - left, length) for i, qubits, left, length in backwards[::-1]]


def circuit_seconds(circuit: QuantumCircuit, chip: Chip) -> float:
    return max((before_end for _, _, before_end, _ in _backwards(circuit, chip)), default=0.0)


def _backwards(
    circuit: QuantumCircuit, chip: Chip
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...], float, float]]:
    """Each instruction from the last, with its qubits, its start before the end, and its length."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    remaining, duration, tick = [0.0] * len(index), cache(chip.duration), chip.target.dt or 0.0
    for instruction in reversed(list(circuit.data)):
        name, qubits = instruction.name, tuple(map(index.__getitem__, instruction.qubits))
        length = instruction.params[0] * tick if name == "delay" else duration(name, qubits)
        before_end = length + max(map(remaining.__getitem__, qubits))
        for qubit in qubits:
            remaining[qubit] = before_end
        yield instruction, qubits, before_end, length
