"""Logical circuits, on the system's qubits followed by the ancillas."""

from collections.abc import Collection, Iterator
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qhl.circuits.gadgets import couple, prepare, rotate
from qhl.circuits.steps import evolution_steps
from qhl.machine import require_memory
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment, check_experiment
from qhl.model.measurement import ancilla_owners, step_strengths
from qhl.planning.probes import choose_probes

REGISTER = "rec"


def build_circuits(experiment: Experiment) -> list[QuantumCircuit]:
    """One circuit for each probe; in projective mode, one for each probe and step, by probe.

    Step k's outcome for qubit q is bit (k − 1)·n + q of the register `rec`. Planted terms are
    included, so a circuit with any is for simulators only.
    """
    check_experiment(experiment)
    return _with_probes(experiment, list(circuit_bodies(experiment)))


def circuits_to_translate(experiment: Experiment, native: Collection[str]) -> list[QuantumCircuit]:
    """`build_circuits` for a backend with these gates. The user's step keeps any of them, and no
    first step can merge into the probe, which would give it other errors than the rest."""
    return _with_probes(experiment, list(_bodies(experiment, native, fenced=True)))


def circuit_bodies(experiment: Experiment) -> Iterator[QuantumCircuit]:
    """What follows the probe: one circuit, or in projective mode one for each step."""
    return _bodies(experiment, (), fenced=experiment.step is not None)


def _with_probes(experiment: Experiment, bodies: list[QuantumCircuit]) -> list[QuantumCircuit]:
    probes = choose_probes(experiment)
    require_memory(200 * len(probes) * sum(map(len, bodies)), "the circuits", "use fewer steps")
    circuits = []
    for index, probe in enumerate(probes):
        for step, body in enumerate(bodies, 1):
            suffix = f"-step-{step:03d}" if experiment.mode == "projective" else ""
            circuit = body.copy_empty_like(f"probe-{index:03d}{suffix}")
            circuit.metadata = {"probe": probe}
            prepare(circuit, probe, circuit.qregs[0])
            circuits.append(circuit.compose(body))
    return circuits


def _bodies(
    experiment: Experiment, native: Collection[str], *, fenced: bool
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
        if experiment.mode == "projective":
            yield _measured(circuit.copy(), index, strengths[index], ancilla_of)
        else:
            _measured(circuit, index, strengths[index], ancilla_of)
        if index + 1 < len(steps):
            circuit.barrier()  # or a transpiler may merge the steps
    if experiment.mode == "weak":
        yield circuit


def _measured(
    circuit: QuantumCircuit, step: int, strengths: Floats, ancilla_of: dict[int, Any]
) -> QuantumCircuit:
    for qubit, strength in enumerate(strengths):
        bit = step * len(strengths) + qubit
        if strength == 1:
            circuit.measure(qubit, bit)
        elif strength > 0:
            couple(circuit, strength, qubit, ancilla_of[qubit])
            circuit.measure(ancilla_of[qubit], bit)
            circuit.reset(ancilla_of[qubit])
    return circuit
