"""Logical circuits, on the system's qubits followed by the ancillas."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector

from qhl.circuits.gadgets import couple, prepare, rotate, turn_to_z
from qhl.circuits.steps import evolution_steps
from qhl.machine import require_memory
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment, check_experiment
from qhl.model.measurement import ancilla_owners, step_strengths
from qhl.planning.probes import choose_probes, circuit_probes

REGISTER = "rec"
_READING = ParameterVector("reading", 2)


def build_circuits(experiment: Experiment) -> list[QuantumCircuit]:
    """One circuit for each probe; in projective mode, one for each probe and step, by probe.
    With several bases, each probe comes once for each.

    Step k's outcome for qubit q is bit (k − 1)·n + q of the register `rec`. Planted terms are
    included, so a circuit with any is for simulators only.

    Args:
        experiment: One with Trotter steps.

    Returns:
        Logical circuits, with the system qubits first and then the ancillas.

    Example:
        >>> len(qhl.build_circuits(qhl.read_experiment("experiment.toml")))
        18
    """
    check_experiment(experiment)
    return _with_probes(experiment, (), fenced=experiment.step is not None)


def circuits_to_translate(experiment: Experiment, native: Collection[str]) -> list[QuantumCircuit]:
    """`build_circuits` for a backend with these gates. The user's step keeps any of them, and no
    first step can merge into the probe, which would give it other errors than the rest."""
    return _with_probes(experiment, native, fenced=True)


def circuit_bodies(experiment: Experiment) -> Iterator[QuantumCircuit]:
    """What follows the probe: one circuit, or in projective mode one for each step. A basis
    other than Z is left to the parameters of `turn_for_reading`."""
    return _bodies(experiment, (), None, fenced=experiment.step is not None)


def turn_for_reading(
    circuit: QuantumCircuit, qubits: Sequence[int], experiment: Experiment
) -> None:
    """By the two angles that `reading_angles` gives."""
    if experiment.bases != ("Z",):
        circuit.barrier(qubits)
        circuit.u(_READING[0], 0, _READING[1], qubits)


def reading_angles(experiment: Experiment) -> Floats:
    """For each of `circuit_probes`. They sort after the probe's."""
    angles = {"X": (np.pi / 2, np.pi), "Y": (np.pi / 2, np.pi / 2), "Z": (0.0, 0.0)}
    rows = [angles[basis] * (experiment.bases != ("Z",)) for basis in experiment.bases]
    return np.array(rows * len(choose_probes(experiment)))


def _with_probes(
    experiment: Experiment, native: Collection[str], *, fenced: bool
) -> list[QuantumCircuit]:
    probes = circuit_probes(experiment)
    by_basis = [
        list(_bodies(experiment, native, basis, fenced=fenced)) for basis in experiment.bases
    ]
    require_memory(
        200 * len(probes) * sum(map(len, by_basis[0])), "the circuits", "use fewer steps"
    )
    circuits = []
    for index, probe in enumerate(probes):
        for step, body in enumerate(by_basis[index % len(by_basis)], 1):
            suffix = f"-step-{step:03d}" if experiment.mode == "projective" else ""
            circuit = body.copy_empty_like(f"probe-{index:03d}{suffix}")
            circuit.metadata = {"probe": probe}
            prepare(circuit, probe, circuit.qregs[0])
            circuits.append(circuit.compose(body))
    return circuits


def _bodies(
    experiment: Experiment, native: Collection[str], basis: str | None, *, fenced: bool
) -> Iterator[QuantumCircuit]:
    steps, strengths = evolution_steps(experiment, native), step_strengths(experiment)
    owners = ancilla_owners(experiment)
    system = QuantumRegister(experiment.qubits, "q")
    count = len(owners) if experiment.ancillas == "private" else min(len(owners), 1)
    ancillas = QuantumRegister(count, "anc")
    bits = ClassicalRegister(strengths.size, REGISTER)
    circuit = QuantumCircuit(system, *[ancillas][:count], bits)
    ancilla_of = {qubit: ancillas[index % count] for index, qubit in enumerate(owners)}
    if fenced:
        circuit.barrier()
    for index, step in enumerate(steps):
        for operation, qubits in step.gates:
            circuit.append(operation, qubits)
            circuit.barrier(qubits)  # the user's gates must not cancel
        for term, angle in step.rotations:
            rotate(circuit, term, angle, system)
        measured = circuit.copy() if experiment.mode == "projective" else circuit
        if basis is None and strengths[index, 0] == 1:
            turn_for_reading(measured, range(experiment.qubits), experiment)
        elif basis and basis != "Z" and strengths[index, 0] == 1:
            measured.barrier(system)
            turn_to_z(measured, basis * experiment.qubits, system)
        _measured(measured, index, strengths[index], ancilla_of)
        if experiment.mode == "projective":
            yield measured
        if index + 1 < len(steps):
            circuit.barrier()  # or a transpiler may merge the steps
    if experiment.mode == "weak":
        yield circuit


def _measured(
    circuit: QuantumCircuit, step: int, strengths: Floats, ancilla_of: dict[int, Any]
) -> None:
    for qubit, strength in enumerate(strengths):
        bit = step * len(strengths) + qubit
        if strength == 1:
            circuit.measure(qubit, bit)
        elif strength > 0:
            couple(circuit, strength, qubit, ancilla_of[qubit])
            circuit.measure(ancilla_of[qubit], bit)
            circuit.reset(ancilla_of[qubit])
