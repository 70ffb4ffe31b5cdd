"""Circuits on any sampler that the user brings."""

import copy
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qhl.backends.aer import AER_BATCH, shots_from_blocks, translated
from qhl.backends.pubs import batch_from_rows, bound_circuits
from qhl.backends.source import Advance, Batch, Source, circuit_seeds, packed_bits
from qhl.circuits.compiler import Compiled
from qhl.circuits.experiment import REGISTER, build_circuits
from qhl.errors import InputError, shown
from qhl.model.experiment import Experiment


def sampler_source(
    experiment: Experiment, sampler: BaseSamplerV2, compiled: Compiled | None = None
) -> Source:
    """`compiled` is for a sampler whose backend has a coupling map."""
    backend = sampler_backend(sampler)
    simulates = is_simulator(backend)
    if backend is not None and not simulates and experiment.planted:
        raise InputError("planted: is for simulators only, and this sampler runs on a device")
    if compiled is not None:
        circuits = bound_circuits(compiled)
    else:
        circuits = build_circuits(experiment)
        circuits = circuits if backend is None else translated(circuits, backend=backend)

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        jobs = [(sampler, circuits)]
        if simulates:
            seeds = zip(circuit_seeds(seed, len(circuits)), circuits, strict=True)
            jobs = [(_reseeded(sampler, number), [circuit]) for number, circuit in seeds]
        rows = []
        for runner, group in jobs:
            for circuit, result in zip(group, runner.run(group, shots=shots).result(), strict=True):
                rows.append(packed_bits(result.data[REGISTER], shots, circuit.num_clbits))
            advance(1 / len(jobs))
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
    return isinstance(backend, AerBackend | GenericBackendV2) or "FakeBackendV2" in bases


def _reseeded(sampler: Any, seed: int) -> BaseSamplerV2:
    """A copy with its own seed. With the user's, every probe would get the same random numbers."""
    clone = copy.copy(sampler)
    if isinstance(sampler, AerSampler):
        clone._seed = seed  # it has no public way to change its seed
    elif isinstance(sampler, BackendSamplerV2):
        clone._options = copy.copy(sampler.options)
        clone.options.seed_simulator = seed
    elif hasattr(getattr(sampler, "options", None), "simulator"):
        clone.options = copy.deepcopy(sampler.options)
        clone.options.simulator.seed_simulator = seed
    return clone
