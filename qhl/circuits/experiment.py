"""Whole circuits, on the system's qubits followed by the ancillas."""

from collections.abc import Iterator

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from qhl.circuits.gadgets import couple, prepare, rotate
from qhl.errors import InputError
from qhl.machine import require_memory
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.planning.probes import choose_probes

REGISTER = "rec"


def build_circuits(experiment: Experiment) -> list[QuantumCircuit]:
    """One circuit for each probe; in projective mode, one for each probe and step, by probe.

    Step k's outcome for qubit q is bit (k − 1)·n + q of the register `rec`. Planted terms are
    included, so a circuit with any is for simulators only.
    """
    bodies = list(circuit_bodies(experiment))
    probes = choose_probes(experiment)
    require_memory(200 * len(probes) * sum(map(len, bodies)), "the circuits", "use fewer steps")
    circuits = []
    for index, probe in enumerate(probes):
        for step, body in enumerate(bodies, 1):
            suffix = f"-step-{step:03d}" if experiment.mode == "projective" else ""
            circuit = with_probe(body, probe)
            circuit.name, circuit.metadata = f"probe-{index:03d}{suffix}", {"probe": probe}
            circuits.append(circuit)
    return circuits


def with_probe(body: QuantumCircuit, probe: str) -> QuantumCircuit:
    circuit = body.copy_empty_like()
    prepare(circuit, probe, circuit.qregs[0])
    return circuit.compose(body)


def trotter_steps(experiment: Experiment) -> list[list[tuple[str, float]]]:
    """For each step, its rotations exp(−i·angle·term) in order."""
    if experiment.evolution == "continuous":
        raise InputError(
            'time.evolution: "continuous" describes an analog device and has no circuit; use '
            '"trotter1" or "trotter2", or the backend "model"'
        )
    terms = experiment.terms
    steps = experiment.step_count
    copies = steps / 2 if experiment.mode == "projective" else 1
    size = 2000 * copies * steps * (len(terms) + experiment.qubits)
    require_memory(size, "the circuits", "use fewer time.steps")
    rotations = []
    for angles in experiment.applied(terms, experiment.midpoints).T * experiment.dt:
        step = [(term, float(angle)) for term, angle in zip(terms, angles, strict=True) if angle]
        if experiment.evolution == "trotter2" and step:
            halves = [(term, angle / 2) for term, angle in step[:-1]]
            step = [*halves, step[-1], *reversed(halves)]
        rotations.append(step)
    return rotations


def circuit_bodies(experiment: Experiment) -> Iterator[QuantumCircuit]:
    """What follows the probe: one circuit, or in projective mode one for each step."""
    steps, strengths = trotter_steps(experiment), step_strengths(experiment)
    weak = np.flatnonzero(((strengths > 0) & (strengths < 1)).any(axis=0)).tolist()
    system = QuantumRegister(experiment.qubits, "q")
    count = len(weak) if experiment.ancillas == "private" else min(len(weak), 1)
    ancillas = QuantumRegister(count, "anc")
    circuit = QuantumCircuit(
        system, *[ancillas][:count], ClassicalRegister(strengths.size, REGISTER)
    )
    ancilla_of = {qubit: ancillas[index % count] for index, qubit in enumerate(weak)}
    for index, step in enumerate(steps):
        for term, angle in step:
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
    circuit: QuantumCircuit, step: int, strengths: Floats, ancilla_of: dict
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
