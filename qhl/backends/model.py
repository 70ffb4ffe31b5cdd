"""The `model` backend: exact samples from the engine's own kernels, with no circuits."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qhl.backends.chains import is_chain, sample_chain
from qhl.backends.parts import by_parts, simulated_parts
from qhl.backends.source import Advance, Batch, Source
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.filtering import build_filter, draw_shots, prepare_pass
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import exact_expectations, known_rates
from qhl.errors import InputError
from qhl.machine import parallel_map
from qhl.model.arrays import Integers
from qhl.model.experiment import Experiment
from qhl.model.measurement import step_strengths
from qhl.model.noise import Noise
from qhl.planning.probes import circuit_probes
from qhl.records.shots import Shots

_SHOTS_AT_ONCE = 2048
_BATCH = 16_384
# Past these sizes the backend draws each record's mean, and no single shots. Only a chain can have
# more qubits, and its outcomes take a few microseconds each.
_MAX_QUBITS = 14
_MAX_OUTCOMES, _MAX_CHAIN_OUTCOMES = 4e9, 1e8
AVERAGED = "model, averaged"


def model_source(experiment: Experiment, earlier: str | None = None) -> Source:
    """A run goes on as it began, if `earlier` says how."""
    if experiment.step is not None and not experiment.errors:
        raise InputError(
            'time.step: beside [hamiltonian] or a learn list, it needs "aer" or a device'
        )
    probes = circuit_probes(experiment)
    outcomes = len(probes) * experiment.shots * experiment.step_count * experiment.qubits
    if experiment.evolution != "continuous" and earlier != AVERAGED:
        large = [part for part in simulated_parts(experiment).values() if part.qubits > _MAX_QUBITS]
        affordable = earlier or outcomes <= (_MAX_CHAIN_OUTCOMES if large else _MAX_OUTCOMES)
        if affordable and all(is_chain(experiment_channels(part)) for part in large):
            return by_parts(experiment, _shot_source)

    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        counts = sample_counts(experiment, probes, shots, seed)
        advance(1.0)
        return Batch(counts)

    return Source(AVERAGED, None, draw)


def _shot_source(experiment: Experiment) -> Source:
    def draw(shots: int, seed: np.random.SeedSequence, advance: Advance) -> Batch:
        probes = circuit_probes(experiment)
        if experiment.qubits > _MAX_QUBITS:
            found = sample_chain(experiment, probes, shots, seed, bases=experiment.bases)
        else:
            found = sample_shots(experiment, probes, shots, seed)
        advance(1.0)
        return Batch(found)

    return Source("model", _BATCH, draw)


def sample_counts(
    experiment: Experiment, probes: Sequence[str], count: int, seed: np.random.SeedSequence
) -> Integers:
    """The number of ones at each (probe, step, qubit), as if each record had shots of its own."""
    strengths = step_strengths(experiment)
    least_noise = 1 / (max(strengths.max(), 1e-9) * np.sqrt(experiment.shots))
    bases, qubits = experiment.bases, range(experiment.qubits)
    axes = tuple(dict.fromkeys(["Z", *bases]))
    names = [f"{axis}{qubit}" for axis in axes for qubit in qubits]
    found = exact_expectations(experiment, probes, names, tolerance=0.03 * least_noise)
    found = found.reshape(len(probes), -1, len(axes), len(qubits))
    along = np.resize([axes.index(basis) for basis in bases], len(probes))
    z = np.where(strengths == 1, found[np.arange(len(probes)), :, along], found[:, :, 0])
    chance = np.clip((1 - strengths * z) / 2, 0, 1)
    return np.random.default_rng(seed).binomial(count, chance * (strengths > 0))


def sample_shots(
    experiment: Experiment,
    probes: Sequence[str],
    count: int,
    seed: np.random.SeedSequence,
    noise: Noise | None = None,
) -> Shots:
    """`count` shots of each probe, distributed as those of the circuits."""
    channels = experiment_channels(experiment, noise)
    schedule = trotter_schedule(experiment, channels)
    amounts = schedule_amounts(schedule, known_rates(experiment, channels, noise))
    plan = build_filter(experiment, channels, schedule, probes)
    steps, qubits = plan.strengths.shape
    if experiment.mode == "projective":
        circuits = [np.outer(row, np.ones(qubits)) > 0 for row in np.eye(steps)]
    else:
        circuits = [plan.strengths > 0]
    readouts = (noise or Noise({})).readouts(qubits)
    passes = [prepare_pass(plan, amounts, readouts, read) for read in circuits]

    def work(task: tuple[int, int]) -> NDArray[np.uint8]:
        probe, start = task
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, probe, start))
        random, size = np.random.default_rng(stream), min(_SHOTS_AT_ONCE, count - start)
        return np.bitwise_or.reduce(
            [draw_shots(run, probe, size, steps * qubits, random) for run in passes]
        )

    starts = range(0, count, _SHOTS_AT_ONCE)
    parts = parallel_map(work, [(probe, start) for probe in range(len(probes)) for start in starts])
    packed = np.split(np.concatenate(parts), len(probes))
    return Shots(tuple(probes), steps, qubits, tuple(packed))
