"""Logical circuits on Aer, ideal or with the user's noise model."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qhl.backends.source import Advance, Batch, Source, circuit_seeds, packed_bits
from qhl.circuits.experiment import build_circuits
from qhl.errors import InputError, QhlError, shown
from qhl.machine import require_memory, thread_count
from qhl.model.experiment import Experiment
from qhl.planning.probes import choose_probes
from qhl.records.shots import Shots

AER_BATCH = 1000


def aer_source(experiment: Experiment, noise_model: NoiseModel | None = None) -> Source:
    circuits = build_circuits(experiment)
    identity = "aer"
    if noise_model is not None:
        if not isinstance(noise_model, NoiseModel):
            raise InputError(f"noise_model: must be an Aer NoiseModel, not {shown(noise_model)}")
        # Errors attach to gates by name, so the circuits must use the model's gates.
        circuits = translated(circuits, basis_gates=[*noise_model.basis_gates, "delay"])
        identity = f"aer with noise model {_digest(noise_model)}"
    simulator = aer_simulator(circuits[0].num_qubits, noise_model)

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        blocks = []
        for circuit, number in zip(circuits, circuit_seeds(seed, len(circuits)), strict=True):
            blocks.append(run_on_aer(simulator, circuit, shots, number))
            advance(1 / len(circuits))
        return Batch(shots_from_blocks(blocks, experiment))

    return Source(identity, AER_BATCH, draw)


def aer_simulator(qubits: int, noise_model: NoiseModel | None = None) -> AerSimulator:
    require_memory(16 * 2**qubits, f"simulating {qubits} qubits on Aer", 'use the backend "model"')
    # Aer's automatic choice is slower on circuits that measure and reset along the way.
    return AerSimulator(
        method="statevector", noise_model=noise_model, max_parallel_threads=thread_count()
    )


def run_on_aer(
    simulator: AerSimulator, circuit: QuantumCircuit, shots: int, seed: int
) -> NDArray[np.uint8]:
    """One circuit per call: within a call, Aer's circuits share most of their random numbers."""
    result = simulator.run(circuit, shots=shots, seed_simulator=seed, memory=True).result()
    if not result.success:
        raise QhlError(f"Aer failed: {result.status}")
    bits = BitArray.from_samples(result.data()["memory"], circuit.num_clbits)
    return packed_bits(bits, shots, circuit.num_clbits)


def shots_from_blocks(blocks: Sequence[NDArray[np.uint8]], experiment: Experiment) -> Shots:
    """From one block for each circuit of `build_circuits`. Each fills its own bits."""
    probes = choose_probes(experiment)
    by_probe = np.array(blocks).reshape(len(probes), -1, *blocks[0].shape)
    packed = np.bitwise_or.reduce(by_probe, axis=1)
    return Shots(probes, experiment.step_count, experiment.qubits, tuple(packed))


def translated(circuits: list[QuantumCircuit], **target: Any) -> list[QuantumCircuit]:
    # Higher levels drop small rotations, which are the very thing to be learned.
    return transpile(circuits, optimization_level=1, seed_transpiler=0, num_processes=1, **target)


def _digest(noise_model: NoiseModel) -> str:
    errors = [
        {key: value for key, value in error.items() if key != "id"}
        for error in noise_model.to_dict(serializable=True)["errors"]
    ]
    return hashlib.sha256(repr(sorted(map(repr, errors))).encode()).hexdigest()[:12]
