"""The noise that the calibration circuits of a device's jobs measure.

There are three, each run in two ways. Their bits come in rounds of one for each qubit or ancilla.
  rows 0 and 1: |0…⟩ and |1…⟩, read twice. Then cycles in which each ancilla is flipped, read and
      reset, read, and read and reset;
  rows 2 and 3: the same states, idle and weakly measured at every step, and then read directly;
  rows 4 and 5: the chain of `records.ramsey`.
In edition 1 all have the rounds of rows 2 and 3. Rows 0 and 1 then hold only the direct read, and
rows 4 and 5 hold |+…⟩ and |+i…⟩, weakly measured for a few steps and read in X.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import ancilla_owners, weak_strength
from qhl.model.noise import (
    DETUNING_VARIANCE,
    FAILED_RESET,
    LEAKAGE,
    STEP_DETUNING,
    Channel,
    Noise,
    on,
    qubit_levels,
)
from qhl.model.terms import support
from qhl.records import ramsey
from qhl.records.shots import unpack

RESET_CYCLES = 6
_JACKKNIFE_BLOCKS = 20

Measured = dict[Channel, tuple[float, float]]


class Circuits(NamedTuple):
    """What a run's circuits are like. See `circuits.physical.Wiring`."""

    edition: int
    resets: bool
    echo: bool
    colors: tuple[int | None, ...]


def round_counts(experiment: Experiment, edition: int) -> tuple[int, int, int]:
    monitored = experiment.step_count + 1
    if edition == 1:
        return monitored, monitored, monitored
    return 2 + 3 * RESET_CYCLES, monitored, ramsey.ROUNDS


def coherence_steps(experiment: Experiment) -> int:
    """About as many steps as monitoring leaves a coherence alive."""
    lifetime = 1 / max(experiment.monitoring.max() * experiment.dt, 1e-9)
    return int(np.clip(0.7 * lifetime, 1, experiment.step_count))


def measured_noise(
    packed: NDArray[np.uint8], experiment: Experiment, circuits: Circuits, published: Noise
) -> Measured:
    """Values and standard errors from shots of shape (row, shot, byte). Gate error is not seen.
    `published` says which qubits are neighbors, and how long things take."""
    rounds = max(round_counts(experiment, circuits.edition))
    bits = unpack(packed, rounds, experiment.qubits)
    found = _jackknife(bits, _pole_moments, partial(_from_poles, experiment, circuits))
    if circuits.edition > 1:
        owners, cycles = ancilla_owners(experiment), bits[:2, :, 2 : 2 + 3 * RESET_CYCLES]
        faults = _jackknife(cycles, _cycle_moments, partial(_from_cycles, circuits.resets))
        found |= {channel: entry for channel, entry in faults.items() if channel.qubit in owners}
        outcomes = 1 - 2 * bits[4:].astype(np.float32)
        for qubit in range(experiment.qubits):
            found |= _from_fringes(outcomes, qubit, experiment, circuits, published, found)
    return found


def _jackknife(
    bits: NDArray[np.uint8],
    moments: Callable[[NDArray[np.uint8]], Floats],
    values: Callable[[Floats], dict[Channel, float]],
) -> Measured:
    count = min(_JACKKNIFE_BLOCKS, bits.shape[1])
    means = np.array([moments(bits[:, start::count]) for start in range(count)])
    total, others = means.sum(axis=0), max(count - 1, 1)
    left_out = [list(values((total - part) / others).values()) for part in means]
    # No count of shots can show that a chance is below one in so many.
    errors = np.sqrt(others * np.var(left_out, axis=0) + (len(bits) * bits.shape[1]) ** -2.0)
    pairs = zip(values(total / count).items(), errors.tolist(), strict=True)
    return {channel: (value, error) for (channel, value), error in pairs}


def _pole_moments(bits: NDArray[np.uint8]) -> Floats:
    """Mean outcomes (row, round, qubit), and as a last round the mean product of the first two."""
    products = (bits[:, :, :1] ^ bits[:, :, 1:2]).mean(axis=1)
    return 1 - 2 * np.concatenate([bits.mean(axis=1), products], axis=1)


def _from_poles(experiment: Experiment, circuits: Circuits, means: Floats) -> dict[Channel, float]:
    steps, duration = experiment.step_count, experiment.record_times[-1]
    direct, rows = means[:2, steps if circuits.edition == 1 else 0], {}
    seen, offset = np.maximum((direct[0] - direct[1]) / 2, 0.05), direct.mean(axis=0)
    gain = seen
    if circuits.edition > 1:  # a qubit that was prepared wrongly reads so both times
        gain = np.sqrt(np.maximum(means[:2, -1].mean(axis=0) - offset**2, seen**2 / 4))
        rows["preparation"] = (1 - seen / gain) / 2
    z = (means[:, steps] - offset) / seen
    rate = -np.log(np.maximum((z[2] - z[3]) / 2, 0.01)) / duration

    def settled(times: Floats) -> Floats:
        """∫ exp(−rate·t) dt, in shape (time, qubit)."""
        return times[:, None] * special.exprel(-np.outer(times, rate))

    rows["relaxation"] = rate
    if circuits.echo:
        rows["relaxation"] = (z[2] + z[3]) / 2 * seen / gain / settled(np.array([duration]))[0]
        rows["flipping"] = rate - rows["relaxation"]
    if circuits.edition == 1:
        held = coherence_steps(experiment) * experiment.dt
        decay = -np.log(np.maximum(np.hypot(z[4], z[5]), 0.01)) / held
        rows["dephasing"] = decay - rate / 2 - experiment.monitoring
        rows["readout_detuning"] = np.arctan2(-z[5], z[4]) / (2 * held)
    before = experiment.record_times - experiment.dt
    kept, drift = (
        np.exp(-np.outer(before, rate)) * seen / gain,
        rows["relaxation"] * settled(before),
    )
    from_zero, from_one = means[2, :steps], means[3, :steps]
    contrast = np.sum((from_zero - from_one) * kept, axis=0) / np.sum(2 * kept**2, axis=0)
    strength = weak_strength(experiment.monitoring, experiment.dt)
    monitored = strength > 0
    return qubit_levels(
        **rows,
        weak_loss=(1 - contrast / np.where(monitored, strength, 1)) * monitored,
        weak_offset=np.mean((from_zero + from_one) / 2 - contrast * drift, axis=0) * monitored,
        direct_loss=1 - gain,
        direct_offset=offset,
    )


def _cycle_moments(bits: NDArray[np.uint8]) -> Floats:
    """For each ancilla, how often one cycle alone ends in two ones, and how often ones begin
    that fills two cycles. A failed reset does the first, and a leaked ancilla the second."""
    cycles = bits.reshape(-1, RESET_CYCLES, 3, bits.shape[-1]).astype(bool)
    ends, full = np.min(cycles[:, :, 1:], axis=2), np.min(cycles, axis=2)
    alone = ends[:, 1:-1] & ~ends[:, :-2] & ~ends[:, 2:]
    begins = full[:, 1:-1] & full[:, 2:] & ~full[:, :-2]
    return np.array([alone.mean(axis=(0, 1)), begins.mean(axis=(0, 1))])


def _from_cycles(resets: bool, means: Floats) -> dict[Channel, float]:
    failed = means[0] * resets
    for _ in range(3):  # the cycles on either side must not have failed
        failed = resets * means[0] / np.maximum(1 - failed, 0.7) ** 2
    # Two failures in a row look like leakage.
    rows = {FAILED_RESET: failed} if resets else {}
    return qubit_levels(**rows, **{LEAKAGE: (means[1] - (failed * (1 - failed)) ** 2) / 3})


def _from_fringes(
    outcomes: Floats,
    qubit: int,
    experiment: Experiment,
    circuits: Circuits,
    published: Noise,
    found: Measured,
) -> Iterator[tuple[Channel, tuple[float, float]]]:
    """An angle per step is twice a coefficient times dt."""
    assert published.clock is not None
    idle, per_read = ramsey.idle_fringe(outcomes, qubit), 1 / experiment.dt
    per_idle = published.clock.gates / ramsey.IDLE_SECONDS
    entries = {on(STEP_DETUNING, qubit): idle.angles[0] * per_idle / 2}
    if (bridge := on(STEP_DETUNING, qubit, source=qubit)) in published.levels:
        entries[bridge] = ramsey.idle_fringe(outcomes, qubit, ancilla=True).angles[0] * per_idle / 2
    decays, variances = [idle.decay * per_idle], [idle.variance * (per_idle / 2) ** 2]
    if ancilla_owners(experiment):
        near = [channel for channel in published.levels if qubit in support(channel.pauli)]
        pairs = [channel for channel in near if channel.kind == "readout_zz"]
        steered = [channel for channel in near if channel.kind == "outcome_phase"]
        neighbors = [other for pair in pairs for other in support(pair.pauli) - {qubit}]
        sources = [channel.source for channel in steered if channel.source is not None]
        read = ramsey.read_fringe(outcomes, qubit, circuits.colors[qubit], neighbors, sources)
        turns = (on("readout_detuning", qubit), *pairs, *steered)
        entries |= dict(zip(turns, read.angles * per_read / 2, strict=True))
        for pair in (pair for pair in pairs if pair in found):  # seen from its other qubit too
            both = np.array([found[pair], entries[pair]])
            weights = both[:, 1] ** -2
            entries[pair] = np.array([weights @ both[:, 0] / weights.sum(), weights.sum() ** -0.5])
        decays.append(read.decay * per_read)
        variances.append(read.variance * (per_read / 2) ** 2)
    longitudinal = sum(found.get(on(name, qubit), (0, 0))[0] for name in ("relaxation", "flipping"))
    entries[on("dephasing", qubit)] = _sum(decays) - (longitudinal / 2, 0)
    entries[on(DETUNING_VARIANCE, qubit)] = _sum(variances)
    return ((channel, (float(value), float(error))) for channel, (value, error) in entries.items())


def _sum(entries: list[Floats]) -> Floats:
    values, errors = np.transpose(entries)
    return np.array([values.sum(), np.linalg.norm(errors)])
