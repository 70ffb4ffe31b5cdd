"""Single shots of long chains, each from its own matrix product state."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qhl.dynamics.chain_kernels import follow_route, make_workspace
from qhl.dynamics.chain_operations import circuit_operations, is_chain
from qhl.dynamics.chain_route import Route, plan_route
from qhl.dynamics.channels import experiment_channels
from qhl.dynamics.lanes import LANES
from qhl.dynamics.schedule import schedule_amounts, trotter_schedule
from qhl.dynamics.simulation import known_rates
from qhl.dynamics.tables import amplitudes
from qhl.errors import InputError
from qhl.machine import spread
from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.noise import Noise
from qhl.records.shots import Shots, pack

__all__ = ["is_chain", "sample_chain"]

# About half a second of work on 50 qubits: enough to outweigh sending a task away.
_SHOTS_AT_ONCE = 512
# The cost grows as the cube of the bond dimension. At this one, a run already takes hours.
MOST_RANK = 64
# A bond that discards the weight w in a shot moves the records beside it by a relative entropy of
# about w (see the benchmarks). So in N shots, none of their statistics moves by more than about
# √(2·N·w) standard errors. Half of one is worth a warning.
_MOST_SHIFT = 0.5
# N·steps·cutoff. A step discards about a tenth of the cutoff, so this aims at a shift of 0.1.
_DISCARD_BUDGET = 0.05
# Below the first, single precision's rounding would count as entanglement. Above the second there
# is little time to gain, and a weak coupling could be discarded whole.
_CUTOFFS = (1e-10, 1e-6)


class _Task(NamedTuple):
    routes: list[Route]
    probe: str
    shots: int
    seed: np.random.SeedSequence


def sample_chain(
    experiment: Experiment,
    probes: Sequence[str],
    count: int,
    seed: np.random.SeedSequence,
    noise: Noise | None = None,
    *,
    bases: Sequence[str] = ("Z",),
    most_rank: int = MOST_RANK,
) -> Shots:
    """`count` shots of each probe, distributed as those of the circuits, or with a warning.

    The probes take the `bases` of their direct reads in turn. The truncation suits all of the
    experiment's shots, of which these may be one batch.
    """
    steps, qubits = experiment.step_count, experiment.qubits
    total = len(probes) * max(count, experiment.shots)
    routes = [chain_routes(experiment, noise, basis) for basis in bases]
    tasks = [
        _Task(
            routes[number % len(bases)],
            probe,
            min(_SHOTS_AT_ONCE, count - start),
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number, start)),
        )
        for number, probe in enumerate(probes)
        for start in range(0, count, _SHOTS_AT_ONCE)
    ]
    work = partial(_draw, steps * qubits, choose_cutoff(total, steps), most_rank)
    parts, discarded, ranks = zip(*spread(work, tasks), strict=True)
    worst = np.sum(discarded, axis=0).max() / (len(probes) * count)
    if (shift := np.sqrt(2 * total * worst)) > _MOST_SHIFT:
        logging.getLogger("qhl").warning(
            "The simulated shots are truncated to a bond dimension of %d, which discards a weight "
            "of up to %.1g at a bond. That may move their statistics by up to %.2g standard "
            "errors; a shorter duration or a larger gamma would discard less.",
            max(ranks), worst, shift,
        )  # fmt: skip
    packed = np.split(np.concatenate(parts), len(probes))
    return Shots(tuple(probes), steps, qubits, tuple(packed))


def chain_routes(
    experiment: Experiment, noise: Noise | None = None, basis: str = "Z"
) -> list[Route]:
    """The route of each of a probe's circuits."""
    channels = experiment_channels(experiment, noise)
    if experiment.evolution == "continuous" or not is_chain(channels):
        raise InputError(
            "single shots of a chain need Trotter steps on two or more qubits, with every term and "
            "all noise on one qubit or on a pair q, q + 1, and no failed bridges"
        )
    schedule = trotter_schedule(experiment, channels)
    amounts = schedule_amounts(schedule, known_rates(experiment, channels, noise))
    readouts = (noise or Noise({})).readouts(experiment.qubits)
    circuits = circuit_operations(experiment, channels, schedule, amounts, readouts, basis)
    return [plan_route(operations, experiment.qubits) for operations in circuits]


def choose_cutoff(shots: int, steps: int) -> float:
    """The weight that one split may discard."""
    return float(np.clip(_DISCARD_BUDGET / (shots * steps), *_CUTOFFS))


def product_state(probe: str) -> Floats:
    """The real and imaginary parts of each qubit's two amplitudes, in shape (qubit, 4)."""
    return amplitudes(probe.split()).T


def _draw(
    bits: int, cutoff: float, most_rank: int, task: _Task
) -> tuple[NDArray[np.uint8], Floats, int]:
    """Packed shots, the weight that they discarded together at each bond, and the largest rank."""
    random, initial = np.random.default_rng(task.seed), product_state(task.probe)
    space = make_workspace(len(initial), most_rank)
    ones = np.zeros((task.shots, bits), dtype=bool)
    discarded, rank = np.zeros(len(initial) - 1), 1
    for route in task.routes:
        for start in range(0, task.shots, LANES):
            draws = random.random((len(route.kind), LANES), dtype=np.float32)
            trace = follow_route(route, initial, draws, bits, cutoff, space)
            used = min(LANES, task.shots - start)
            ones[start : start + used] |= trace.outcomes.T[:used] < 0
            discarded += trace.discarded[:, :used].sum(axis=1)
            rank = max(rank, trace.ranks.max())
    return pack(ones), discarded, rank
