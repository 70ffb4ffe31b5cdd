"""`fake_<device>`: the scheduled circuit on Aer, with the device's published noise.

Aer's own device model would not do. It has no decay while a qubit idles, makes readout errors
symmetric, does not know measure_2, and takes seconds to build for 156 qubits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit_aer.noise import depolarizing_error, pauli_error, thermal_relaxation_error

from qhl.backends.aer import AER_BATCH, check_aer_memory, run_circuits
from qhl.backends.pubs import batch_from_rows, bound_circuits
from qhl.backends.source import Advance, Batch, Source
from qhl.circuits.chip import Chip
from qhl.circuits.compiler import Compiled
from qhl.circuits.costs import active_qubits
from qhl.circuits.timing import timeline
from qhl.errors import InputError, suggestion
from qhl.model.arrays import Floats
from qhl.records.shots import pack, unpack

# Decay over less than this many seconds waits until a run of one-qubit gates has ended.
_BRIEF = 150e-9


@dataclass(frozen=True, eq=False)
class NoisyCircuit:
    """A circuit on the active physical qubits alone, and each bit's P(1|0) and P(0|1)."""

    circuit: QuantumCircuit
    misreads: Floats


@cache
def fake_backend(name: str) -> Any:
    from qiskit_ibm_runtime import fake_provider

    classes = vars(fake_provider).values()
    known = {c.backend_name: c for c in classes if isinstance(getattr(c, "backend_name", 0), str)}
    if name not in known:
        raise InputError(f"run.backend: there is no {name!r}; {suggestion(name, known)}")
    return known[name]()


def fake_source(compiled: Compiled) -> Source:
    experiment, wiring = compiled.experiment, compiled.wiring
    check_aer_memory(len(active_qubits(compiled)))
    circuits = [
        with_noise(circuit, wiring.chip, experiment.device.reset_error)
        for circuit in bound_circuits(compiled)
    ]

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        return batch_from_rows(sample_noisy(circuits, shots, seed, advance), compiled)

    return Source(experiment.backend, experiment.device.shots_per_job or AER_BATCH, draw)


def sample_noisy(
    circuits: Sequence[NoisyCircuit], shots: int, seed: np.random.SeedSequence, advance: Advance
) -> list[NDArray[np.uint8]]:
    blocks = run_circuits([noisy.circuit for noisy in circuits], shots, seed, advance)
    random = np.random.default_rng(seed)
    for index, noisy in enumerate(circuits):
        bits = unpack(blocks[index], 1, len(noisy.misreads))[:, 0]
        chance = np.where(bits, noisy.misreads[:, 1], noisy.misreads[:, 0])
        blocks[index] = pack(bits ^ (random.random(bits.shape) < chance))
    return blocks


def with_noise(circuit: QuantumCircuit, chip: Chip, reset_error: float = 0.0) -> NoisyCircuit:
    """Decay for as long as each qubit waits or works, and each gate's remaining error as
    depolarizing. Runs of one-qubit gates are merged, which makes Aer several times faster."""
    entries = timeline(circuit, chip)
    working = [entry for entry in entries if entry.instruction.name not in ("barrier", "delay")]
    active = sorted({qubit for entry in working for qubit in entry.qubits})
    place = {qubit: index for index, qubit in enumerate(active)}
    noisy = QuantumCircuit(len(active), circuit.num_clbits)
    misreads = np.zeros((circuit.num_clbits, 2))
    settled: dict[int, float] = {}  # the time up to which each qubit's decay has been applied
    waiting: dict[int, tuple[Any, float]] = {}  # merged one-qubit gates, and their error

    def catch_up(qubit: int, time: float) -> None:
        if qubit in waiting:
            matrix, error = waiting.pop(qubit)
            noisy.append(UnitaryGate(matrix, check_input=False), [place[qubit]])
            if error > 0:
                noisy.append(_depolarizing(error, 1), [place[qubit]])
        elapsed = round(time - settled.get(qubit, time), 12)
        if elapsed > 0 and np.isfinite(chip.t1[qubit]):
            noisy.append(_decay(chip.t1[qubit], chip.t2[qubit], elapsed), [place[qubit]])
        settled[qubit] = time

    for instruction, qubits, start, length in entries:
        name, on = instruction.name, [place[qubit] for qubit in qubits if qubit in place]
        decay = sum(length * (1 / chip.t1[q] + 2 / chip.t2[q]) for q in qubits)
        error = max(0.0, chip.error(name, qubits) - decay * (1 / 6 if len(on) == 1 else 1 / 5))
        if name == "delay" or (name == "barrier" and len(qubits) < len(active)):
            continue
        if len(qubits) == 1 and not name.startswith(("measure", "reset", "barrier")):
            if start - settled.setdefault(qubits[0], start) > _BRIEF:
                catch_up(qubits[0], start)
            matrix, total = waiting.get(qubits[0], (np.eye(2), 0.0))
            waiting[qubits[0]] = instruction.operation.to_matrix() @ matrix, total + error
            continue
        for qubit in set(qubits) & set(active):
            catch_up(qubit, start)
        if name == "barrier":
            noisy.barrier()
        elif name.startswith("measure"):
            bit = circuit.find_bit(instruction.clbits[0]).index
            noisy.measure(on[0], bit)
            misreads[bit] = chip.readout[name][qubits[0]]
            settled[qubits[0]] += length  # the readout error covers this time
        elif name.startswith("reset"):
            noisy.reset(on[0])
            settled[qubits[0]] += length
            if reset_error:
                noisy.append(pauli_error([("X", reset_error), ("I", 1 - reset_error)]), on)
        else:
            noisy.append(instruction.operation, on)
            if error > 0:
                noisy.append(_depolarizing(error, 2), on)
    return NoisyCircuit(noisy, misreads)


@lru_cache(maxsize=4096)
def _depolarizing(infidelity: float, qubits: int) -> Any:
    return depolarizing_error(min(1.0, infidelity / (1 - 0.5**qubits)), qubits).to_instruction()


@lru_cache(maxsize=4096)
def _decay(t1: float, t2: float, seconds: float) -> Any:
    return thermal_relaxation_error(t1, t2, seconds).to_instruction()
