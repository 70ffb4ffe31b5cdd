"""Circuits in a backend's own gates, with those that the user wrote left as they are."""

from collections.abc import Collection
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, CircuitInstruction
from qiskit.transpiler import Target

from qhl.errors import InputError, explained

_STAND_IN = "kept-gate-"


def translated(
    circuits: list[QuantumCircuit], target: Target | Collection[str], **options: Any
) -> list[QuantumCircuit]:
    """For a target, or for a list of gate names. `options` are those of `transpile`.

    Higher levels than 1 merge steps and drop small rotations, which are the very thing to be
    learned. Even level 1 drops an `id` or a full turn, and rewrites one native gate as others. So a
    native one-qubit gate that stands alone between barriers, as each of a user's step does, sits
    the transpiler out.
    """
    if isinstance(target, Target):
        # Only the transpiler can put a delay into clock ticks.
        native = set(target.operation_names) - ({"delay"} if target.dt else set())
        options["target"] = target
    else:
        native = {*target, "id", "delay"}
        options["basis_gates"] = sorted(native)
    kept: list[Any] = []
    masked = [_with_stand_ins(circuit, native, kept) for circuit in circuits]
    with explained("the circuits cannot be put into the backend's gates", InputError):
        done = transpile(
            masked, optimization_level=1, seed_transpiler=0, num_processes=1, **options
        )
    for circuit in done if kept else ():
        for index, instruction in enumerate(circuit.data):
            if instruction.name == "barrier" and (instruction.label or "").startswith(_STAND_IN):
                gate = kept[int(instruction.label.removeprefix(_STAND_IN))]
                circuit.data[index] = instruction.replace(operation=gate)
    return done


def _with_stand_ins(circuit: QuantumCircuit, native: set[str], kept: list[Any]) -> QuantumCircuit:
    """With a numbered barrier for each gate that it adds to `kept`."""
    masked = circuit.copy()
    since_barrier: dict[Any, list[tuple[int, CircuitInstruction]]] = {}
    for index, instruction in enumerate(circuit.data):
        for qubit in instruction.qubits:
            if instruction.name != "barrier":
                since_barrier.get(qubit, []).append((index, instruction))
                continue
            between, since_barrier[qubit] = since_barrier.get(qubit, []), []
            if len(between) != 1:
                continue
            [(place, alone)] = between
            if len(alone.qubits) > 1 or alone.clbits or alone.name == "reset":
                continue
            if alone.name in native:
                stand_in = Barrier(1, f"{_STAND_IN}{len(kept)}")
                masked.data[place] = CircuitInstruction(stand_in, alone.qubits)
                kept.append(alone.operation)
            elif alone.name == "id":
                raise InputError("time.step: holds id, which the backend lacks; write a delay")
    return masked
