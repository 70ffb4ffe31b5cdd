"""A simulator takes the independent parts of a large system one after another."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qhl.backends.source import Advance, Batch, Source, scaled
from qhl.model.experiment import Experiment
from qhl.model.parts import connected_parts, restricted
from qhl.planning.probes import circuit_probes, with_probes
from qhl.records.shots import Shots, join_qubits

# Up to this many qubits, one state is the quicker.
_WHOLE = 4


def simulated_parts(experiment: Experiment) -> dict[tuple[int, ...], Experiment]:
    if experiment.qubits <= _WHOLE:
        return {tuple(range(experiment.qubits)): experiment}
    listed = with_probes(experiment)
    return {qubits: restricted(listed, qubits) for qubits in connected_parts(listed)}


def by_parts(experiment: Experiment, make: Callable[[Experiment], Source]) -> Source:
    """For sources of single shots."""
    sources = {qubits: make(part) for qubits, part in simulated_parts(experiment).items()}
    first = next(iter(sources.values()))

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        parts = []
        for index, source in enumerate(sources.values()):
            own = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, index))
            data = source.draw(shots, own, partial(scaled, advance, 1 / len(sources))).data
            assert isinstance(data, Shots)
            parts.append(data)
        return Batch(join_qubits(parts, list(sources), circuit_probes(experiment)))

    return first if len(sources) == 1 else Source(first.identity, first.batch_size, draw)
