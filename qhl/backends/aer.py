"""Logical circuits on Aer, ideal or with the user's noise model."""

import hashlib
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qhl.backends.source import Advance, Batch, Source, circuit_seeds, packed_bits
from qhl.circuits.experiment import build_circuits, circuits_to_translate
from qhl.circuits.translation import translated
from qhl.errors import InputError, QhlError, explained, shown
from qhl.machine import require_memory, spread, thread_count
from qhl.model.experiment import Experiment
from qhl.planning.probes import circuit_probes
from qhl.records.shots import Shots

AER_BATCH = 1000


def aer_source(experiment: Experiment, noise_model: NoiseModel | None = None) -> Source:
    check_aer_memory(experiment.qubits)  # before building circuits that could never run
    if noise_model is None:
        circuits, identity = build_circuits(experiment), "aer"
    else:
        if not isinstance(noise_model, NoiseModel):
            raise InputError(f"noise_model: must be an Aer NoiseModel, not {shown(noise_model)}")
        # Errors attach to gates by name, so the circuits must use the model's gates.
        gates = noise_model.basis_gates
        circuits = translated(circuits_to_translate(experiment, gates), gates)
        identity = f"aer with noise model {_digest(noise_model)}"
    check_aer_memory(circuits[0].num_qubits)

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        blocks = run_circuits(circuits, shots, seed, advance, noise_model)
        return Batch(shots_from_blocks(blocks, experiment))

    return Source(identity, AER_BATCH, draw)


def check_aer_memory(qubits: int) -> None:
    require_memory(16 * 2**qubits, f"simulating {qubits} qubits on Aer", 'use the backend "model"')


def run_circuits(
    circuits: Sequence[QuantumCircuit],
    shots: int,
    seed: np.random.SeedSequence,
    advance: Advance,
    noise_model: NoiseModel | None = None,
) -> list[NDArray[np.uint8]]:
    """One circuit per call: within a call, Aer's circuits share most of their random numbers."""
    tasks = zip(circuits, circuit_seeds(seed, len(circuits)), strict=True)
    blocks = []
    for block in spread(partial(_run_one, shots, noise_model), tasks, threads=False):
        blocks.append(block)
        advance(1 / len(circuits))
    return blocks


def _run_one(
    shots: int, noise_model: NoiseModel | None, task: tuple[QuantumCircuit, int]
) -> NDArray[np.uint8]:
    circuit, seed = task
    with explained("Aer failed"):
        # Aer's automatic choice of method is slower on circuits that measure and reset on the way.
        simulator = AerSimulator(
            method="statevector", noise_model=noise_model, max_parallel_threads=thread_count()
        )
        result = simulator.run(circuit, shots=shots, seed_simulator=seed, memory=True).result()
    if not result.success:
        raise QhlError(f"Aer failed: {result.status}")
    bits = BitArray.from_samples(result.data()["memory"], circuit.num_clbits)
    return packed_bits(bits, shots, circuit.num_clbits)


def shots_from_blocks(blocks: Sequence[NDArray[np.uint8]], experiment: Experiment) -> Shots:
    """From one block for each circuit of `build_circuits`. Each fills its own bits."""
    probes = circuit_probes(experiment)
    by_probe = np.array(blocks).reshape(len(probes), -1, *blocks[0].shape)
    packed = np.bitwise_or.reduce(by_probe, axis=1)
    return Shots(probes, experiment.step_count, experiment.qubits, tuple(packed))


def _digest(noise_model: NoiseModel) -> str:
    errors = [
        {key: value for key, value in error.items() if key != "id"}
        for error in noise_model.to_dict(serializable=True)["errors"]
    ]
    return hashlib.sha256(repr(sorted(map(repr, errors))).encode()).hexdigest()[:12]
