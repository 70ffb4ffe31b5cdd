"""The three calibration circuits that ride in each job. `records.calibration` describes them."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qhl.circuits.physical import Wiring, blank, measure_step, prepared, probe_angles, wait
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import weak_strength
from qhl.records import ramsey
from qhl.records.calibration import RESET_CYCLES, coherence_steps, round_counts


def calibration_circuits(
    experiment: Experiment, wiring: Wiring, step_seconds: float
) -> list[tuple[QuantumCircuit, Floats]]:
    """Each with its two rows of parameter values."""
    qubits, steps = experiment.qubits, experiment.step_count
    widths = [qubits * rounds for rounds in round_counts(experiment, wiring.edition)]
    poles, equator = (
        probe_angles(np.repeat(np.array(pair, dtype=float)[:, None], qubits, axis=1))
        for pair in ([(0, 0, 1), (0, 0, -1)], [(1, 0, 0), (0, 1, 0)])
    )

    def monitored(held: int, in_x: bool = False) -> QuantumCircuit:
        circuit, system = prepared(wiring, widths[1]), wiring.placement.system
        strengths = weak_strength(experiment.monitoring, experiment.dt)
        for index in range(held):
            circuit.barrier(wiring.placement.qubits)
            wait(circuit, step_seconds, system, wiring.chip)
            measure_step(circuit, strengths, index * qubits, wiring)
        circuit.barrier(wiring.placement.qubits)
        if in_x:
            circuit.h(system)
        measure_step(circuit, np.ones(qubits), steps * qubits, wiring)
        return circuit

    if wiring.edition == 1:
        coherent = monitored(coherence_steps(experiment), in_x=True)
        return [(monitored(0), poles), (monitored(steps), poles), (coherent, equator)]
    return [
        (_reads_and_resets(wiring, widths[0]), poles),
        (monitored(steps), poles),
        (_ramsey_chain(wiring, widths[2]), np.array(ramsey.QUADRATURES)[:, None]),
    ]


def _reads_and_resets(wiring: Wiring, width: int) -> QuantumCircuit:
    circuit = prepared(wiring, width)
    for number in range(2):
        _read(circuit, wiring, system=number)
    for number in range(3 * RESET_CYCLES * bool(_ancillas(wiring))):
        if number % 3 == 0:
            circuit.x(_ancillas(wiring))
        _read(circuit, wiring, ancillas=2 + number, reset=number % 3 != 1)
    return circuit


def _ramsey_chain(wiring: Wiring, width: int) -> QuantumCircuit:
    circuit, quadrature = blank(wiring, width), Parameter("quadrature")
    system, everyone = wiring.placement.system, wiring.placement.qubits

    def turn_back(qubits: list[int]) -> None:
        for qubit in qubits:
            circuit.rz(quadrature, qubit)
            circuit.h(qubit)

    circuit.h(everyone)
    _read(circuit, wiring, system=0, ancillas=1)
    for segment in ramsey.IDLE_SEGMENTS:
        circuit.h(everyone)
        circuit.barrier(everyone)
        wait(circuit, segment.length * ramsey.IDLE_SECONDS, everyone, wiring.chip)
        circuit.barrier(everyone)
        turn_back(everyone)
        _read(circuit, wiring, system=segment.end, ancillas=segment.end + 1)
    for segment in ramsey.READ_SEGMENTS * bool(_ancillas(wiring)):
        turned = [
            q for q, c in zip(system, wiring.colors, strict=True) if c in (None, segment.color)
        ]
        for qubit in turned:
            circuit.h(qubit)
        for number in range(segment.end - segment.length, segment.end):
            circuit.h(_ancillas(wiring))
            _read(circuit, wiring, ancillas=number, reset=True)
        turn_back(turned)
        _read(circuit, wiring, system=segment.end)
    return circuit


def _ancillas(wiring: Wiring) -> list[int]:
    return [qubit for qubit in wiring.placement.ancillas if qubit is not None]


def _read(
    circuit: QuantumCircuit,
    wiring: Wiring,
    *,
    system: int | None = None,
    ancillas: int | None = None,
    reset: bool = False,
) -> None:
    """Into the rounds with these numbers."""
    placement = wiring.placement
    circuit.barrier(placement.qubits)
    for number, qubits in ((system, placement.system), (ancillas, placement.ancillas)):
        for index, qubit in enumerate(qubits):
            if number is not None and qubit is not None:
                circuit.measure(qubit, number * len(qubits) + index)
                if reset and wiring.resets:
                    circuit.reset(qubit)
    circuit.barrier(placement.qubits)
