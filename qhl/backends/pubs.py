"""From the bits that a compiled experiment's pubs return to a batch of shots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from qhl.backends.source import Batch
from qhl.circuits.compiler import Compiled
from qhl.errors import QhlError
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.planning.probes import choose_probes
from qhl.records.shots import Shots, pack, unpack


def bound_circuits(compiled: Compiled) -> list[QuantumCircuit]:
    """A circuit for each row of values, for backends that take no parameters."""
    return [pub.circuit.assign_parameters(row) for pub in compiled.pubs for row in pub.values]


def batch_from_rows(rows: Sequence[NDArray[np.uint8]], compiled: Compiled) -> Batch:
    """From the packed shots of each of `bound_circuits`."""
    remaining = iter(rows)
    blocks = [np.array([next(remaining) for _ in pub.values]) for pub in compiled.pubs]
    return batch_from_pubs(blocks, compiled.experiment, len(rows[0]), resets=compiled.wiring.resets)


def batch_from_pubs(
    blocks: Sequence[NDArray[np.uint8]], experiment: Experiment, shots: int, *, resets: bool
) -> Batch:
    """Each block has the shape (row of values, shot, byte)."""
    probes, steps, qubits = choose_probes(experiment), experiment.step_count, experiment.qubits
    count = steps if experiment.mode == "projective" else 1
    expected = [(len(probes), shots, -(-steps * qubits // 8))] * count
    expected += [(2, shots, -(-(steps + 1) * qubits // 8))] * 3 * experiment.device.calibration
    if [block.shape for block in blocks] != expected:
        raise QhlError("the result does not hold the circuits and shots that were submitted")
    packed = np.bitwise_or.reduce(blocks[:count])
    calibration = np.concatenate(blocks[count:]) if blocks[count:] else None
    if not resets:
        packed = undo_running_parity(packed, step_strengths(experiment) < 1)
        if calibration is not None:
            weak = np.ones((steps + 1, qubits), dtype=bool)
            weak[-1] = False
            calibration = undo_running_parity(calibration, weak)
    return Batch(Shots(probes, steps, qubits, tuple(packed)), calibration)


def undo_running_parity(packed: NDArray[np.uint8], weak: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """With no reset, an ancilla reads the XOR of its outcomes so far. `weak` is (step, qubit)."""
    bits = unpack(packed, *weak.shape).reshape(-1, *weak.shape)
    bits[:, 1:] ^= bits[:, :-1] & weak[1:]
    return pack(bits.reshape(len(bits), -1)).reshape(packed.shape)
