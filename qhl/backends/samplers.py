"""Circuits on any sampler that the user brings."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qhl.backends.aer import AER_BATCH, shots_from_blocks
from qhl.backends.pubs import batch_from_rows, bound_circuits
from qhl.backends.seeding import check_independent, has_seed, reseeded
from qhl.backends.source import Advance, Batch, Source, circuit_seeds, packed_bits
from qhl.circuits.compiler import Compiled
from qhl.circuits.experiment import REGISTER, circuits_to_translate
from qhl.circuits.translation import translated
from qhl.errors import InputError, QhlError, counted, explained, shown
from qhl.model.experiment import Experiment
from qhl.model.measurement import ancilla_owners


def sampler_source(
    experiment: Experiment, sampler: BaseSamplerV2, compiled: Compiled | None = None
) -> Source:
    """`compiled` is for a sampler whose backend has a coupling map."""
    backend = sampler_backend(sampler)
    simulates = is_simulator(backend) or isinstance(sampler, StatevectorSampler)
    if backend is not None and not simulates and experiment.planted:
        raise InputError("planted: is for simulators only, and this sampler runs on a device")
    if isinstance(sampler, StatevectorSampler) and ancilla_owners(experiment):
        raise InputError(
            "sampler: StatevectorSampler cannot measure in the middle of a circuit; use the "
            'SamplerV2 of Aer, or set measurement.mode = "projective"'
        )
    target = getattr(backend, "target", None)
    if compiled is not None:
        circuits = bound_circuits(compiled)
    elif target is None:
        circuits = circuits_to_translate(experiment, ())
    else:
        logical = circuits_to_translate(experiment, target.operation_names)
        circuits = translated(logical, target, backend=backend)

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        jobs = [(sampler, circuits)]
        # With one seed, even one that Aer picks itself, all circuits get the same random numbers.
        if simulates or has_seed(sampler):
            seeds = zip(circuit_seeds(seed, len(circuits)), circuits, strict=True)
            jobs = [(reseeded(sampler, number), [circuit]) for number, circuit in seeds]
        rows = []
        for runner, group in jobs:
            rows += _packed_rows(runner, group, shots)
            advance(1 / len(jobs))
        check_independent(rows)  # it may have a seed where qhl cannot see it
        if compiled is None:
            return Batch(shots_from_blocks(rows, experiment))
        return batch_from_rows(rows, compiled)

    name = type(sampler).__name__ + (f" on {backend.name}" if backend is not None else "")
    return Source(name, AER_BATCH if simulates else None, draw, may_cost=not simulates)


def sampler_backend(sampler: BaseSamplerV2) -> Any:
    """The backend behind a sampler, if it tells."""
    if not isinstance(sampler, BaseSamplerV2):
        raise InputError(f"sampler: must be a BaseSamplerV2, not {shown(sampler)}")
    backend = getattr(sampler, "_backend" if isinstance(sampler, AerSampler) else "backend", None)
    return backend() if callable(backend) else backend


def is_simulator(backend: Any) -> bool:
    bases = {base.__name__ for base in type(backend).__mro__}
    known = AerBackend | BasicSimulator | GenericBackendV2
    return isinstance(backend, known) or "FakeBackendV2" in bases


def _packed_rows(
    sampler: BaseSamplerV2, circuits: list[QuantumCircuit], shots: int
) -> list[NDArray[np.uint8]]:
    with explained(f"sampler: {type(sampler).__name__} failed"):
        results = list(sampler.run(circuits, shots=shots).result())
        if len(results) != len(circuits):
            raise QhlError(
                f"sampler: returned {counted(len(results), 'result')} for {len(circuits)} circuits"
            )
        return [
            packed_bits(result.data[REGISTER], shots, circuit.num_clbits)
            for circuit, result in zip(circuits, results, strict=True)
        ]
