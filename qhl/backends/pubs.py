"""From the bits that a compiled experiment's pubs return to a batch of shots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from qhl.backends.source import Batch
from qhl.circuits.compiler import Compiled
from qhl.errors import QhlError
from qhl.model.copies import side_by_side
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.planning.probes import circuit_probes
from qhl.records.calibration import round_counts
from qhl.records.shots import Shots, pack, split_by_qubits, unpack


def bound_circuits(compiled: Compiled) -> list[QuantumCircuit]:
    """A circuit for each row of values, for backends that take no parameters."""
    return [pub.circuit.assign_parameters(row) for pub in compiled.pubs for row in pub.values]


def batch_from_rows(rows: Sequence[NDArray[np.uint8]], compiled: Compiled) -> Batch:
    """From the packed shots of each of `bound_circuits`."""
    remaining = iter(rows)
    blocks = [np.array([next(remaining) for _ in pub.values]) for pub in compiled.pubs]
    return batch_from_pubs(
        blocks,
        compiled.experiment,
        len(rows[0]),
        resets=compiled.wiring.resets,
        rounds=compiled.patch_counts,
    )


def batch_from_pubs(
    blocks: Sequence[NDArray[np.uint8]],
    experiment: Experiment,
    shots: int,
    *,
    resets: bool,
    rounds: Sequence[int] = (),
) -> Batch:
    """Each block has the shape (row of values, shot, byte). A tiled run has so many patches in
    each of its `rounds`."""
    if rounds:
        each, patches = len(blocks) // len(rounds), []
        for index, count in enumerate(rounds):
            own = blocks[index * each : (index + 1) * each if index + 1 < len(rounds) else None]
            whole = batch_from_pubs(own, side_by_side(experiment, count), shots, resets=resets)
            patches += _by_patch(whole, experiment)
        return Batch(patches[0].data, None, tuple(patches))
    probes, steps, qubits = circuit_probes(experiment), experiment.step_count, experiment.qubits
    count = steps if experiment.mode == "projective" else 1
    expected = [(len(probes), shots, -(-steps * qubits // 8))] * count
    shapes = [block.shape for block in blocks]
    editions = [
        edition
        for edition in (2, 1)
        if shapes[count:]
        == [(2, shots, -(-rounds * qubits // 8)) for rounds in round_counts(experiment, edition)]
        * experiment.device.calibration
    ]
    if shapes[:count] != expected or not editions:
        raise QhlError("the result does not hold the circuits and shots that were submitted")
    packed, calibration = np.bitwise_or.reduce(blocks[:count]), list(blocks[count:])
    if not resets:
        packed = undo_running_parity(packed, step_strengths(experiment) < 1)
        weak = np.ones((steps + 1, qubits), dtype=bool)
        weak[-1] = False
        for index in ((0, 1, 2) if editions[0] == 1 else (1,)) * bool(calibration):
            calibration[index] = undo_running_parity(calibration[index], weak)
    widest = max((block.shape[2] for block in calibration), default=0)
    rows = [np.pad(block, ((0, 0), (0, 0), (0, widest - block.shape[2]))) for block in calibration]
    return Batch(
        Shots(probes, steps, qubits, tuple(packed)), np.concatenate(rows) if rows else None
    )


def _by_patch(whole: Batch, experiment: Experiment) -> list[Batch]:
    assert isinstance(whole.data, Shots)
    groups = np.arange(whole.data.qubits).reshape(-1, experiment.qubits).tolist()
    parts = split_by_qubits(whole.data, groups)
    if whole.calibration is None:
        return list(map(Batch, parts))
    bits = unpack(whole.calibration, max(round_counts(experiment, 2)), whole.data.qubits)
    each = (bits[..., own].reshape(*bits.shape[:2], -1) for own in groups)
    return list(map(Batch, parts, (np.packbits(own, axis=2, bitorder="little") for own in each)))


def undo_running_parity(packed: NDArray[np.uint8], weak: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """With no reset, an ancilla reads the XOR of its outcomes so far. `weak` is (step, qubit)."""
    bits = unpack(packed, *weak.shape).reshape(-1, *weak.shape)
    bits[:, 1:] ^= bits[:, :-1] & weak[1:]
    return pack(bits.reshape(len(bits), -1)).reshape(packed.shape)
