"""Lists of standard gates, gate for gate: an echo that should do nothing must still run."""

from collections.abc import Collection, Iterable, Iterator
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Delay, Gate, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler.passes import HighLevelSynthesis

from qhl.errors import InputError, shown

Placed = tuple[Any, list[int]]

STANDARD_GATES = {
    name: gate for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
}
# Of the gates on several qubits, a chip's compiler can carry these between any two.
_PLAIN_GATES = ["id", "x", "sx", "rx", "ry", "rz", "u", "h", "cx", "cz", "rzz", "delay"]


def placed_gates(circuit: QuantumCircuit) -> list[Placed]:
    return [(i.operation, [circuit.find_bit(q).index for q in i.qubits]) for i in circuit.data]


def as_circuit(gates: Iterable[Placed], qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    for operation, on in gates:
        circuit.append(operation, on)
    return circuit


def moved(gates: Iterable[Placed], qubits: list[int]) -> list[Placed]:
    """With `qubits` in place of 0, 1, …"""
    return [(operation, [qubits[q] for q in on]) for operation, on in gates]


def not_evolution(name: str) -> InputError:
    return InputError(f"holds {shown(name)}, but a step may only evolve the qubits, gate by gate")


def in_standard_gates(gates: Iterable[Placed]) -> Iterator[Placed]:
    """Standard gates, delays and barriers, with the definition of anything else in its place."""
    for operation, qubits in gates:
        # By class, since a user's gate may have a standard name and another meaning.
        standard = STANDARD_GATES.get(operation.name)
        if isinstance(operation, Barrier | Delay) or (
            standard is not None and getattr(operation, "base_class", None) is standard.base_class
        ):
            yield from [(operation, qubits)] if qubits else []  # a global phase has no effect
        else:
            yield from in_standard_gates(moved(placed_gates(_definition(operation)), qubits))


def in_plain_gates(gates: Iterable[Placed], native: Collection[str] = ()) -> list[Placed]:
    """Standard gates with cx, cz and rzz as the only ones on several qubits, beside `native`."""
    plain = []
    for operation, qubits in gates:
        name = operation.name
        if len(qubits) == 1 or name in ("barrier", *_PLAIN_GATES) or name in native:
            plain.append((operation, qubits))
        else:
            angles = dict(zip(STANDARD_GATES[name].params, operation.params, strict=True))
            plain += moved(placed_gates(_plain_form(name).assign_parameters(angles)), qubits)
    return plain


def translated_to_plain(circuit: QuantumCircuit) -> QuantumCircuit:
    bare = as_circuit(placed_gates(circuit), circuit.num_qubits)
    return transpile(bare, basis_gates=_PLAIN_GATES, optimization_level=0)


@cache
def _plain_form(name: str) -> QuantumCircuit:
    gate = STANDARD_GATES[name]
    return translated_to_plain(as_circuit([(gate, list(range(gate.num_qubits)))], gate.num_qubits))


def _definition(operation: Any) -> QuantumCircuit:
    alone = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    alone.append(operation, alone.qubits, alone.clbits)
    if operation.num_clbits or operation.name == "reset" or alone.data[0].is_control_flow():
        raise not_evolution(operation.name)
    if not isinstance(operation, Instruction):  # such as a Clifford, or an annotated gate
        return HighLevelSynthesis(qubits_initially_zero=False)(alone)
    if operation.definition is not None:
        return operation.definition
    if not hasattr(operation, "__array__"):
        raise InputError(f"its gate {shown(operation.name)} has no definition")
    alone.clear()
    alone.unitary(operation.to_matrix(), alone.qubits)
    return alone
