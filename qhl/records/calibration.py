"""Readout and decay, from the calibration circuits that ride in each job.

There are three, each run from two states, with idling in place of the evolution:
  rows 0 and 1: |0…⟩ and |1…⟩, read directly at once;
  rows 2 and 3: the same, weakly measured at every step and then read directly;
  rows 4 and 5: |+…⟩ and |+i…⟩, weakly measured for a few steps and then read in X.
Their bits lie as in a probe's shots, with the direct read as one more step.
"""

from dataclasses import astuple, replace

import numpy as np
from numpy.typing import NDArray

from qhl.model.arrays import Floats
from qhl.model.experiment import Experiment
from qhl.model.measurement import weak_strength
from qhl.model.noise import CHANNELS, DECAYS, Noise, NoisePrior, Readout
from qhl.records.shots import unpack

_JACKKNIFE_BLOCKS = 20
# A fit that starts with no gain at all sees nothing, and cannot move.
_WORST_LOSS = 0.95


def coherence_steps(experiment: Experiment) -> int:
    """About as many steps as monitoring leaves a coherence alive."""
    lifetime = 1 / max(experiment.monitoring.max() * experiment.dt, 1e-9)
    return int(np.clip(0.7 * lifetime, 1, experiment.step_count))


def measured_noise(packed: NDArray[np.uint8], experiment: Experiment) -> tuple[Noise, Noise]:
    """Values and standard errors from shots of shape (row, shot, byte). Gate error is not seen."""
    bits = unpack(packed, experiment.step_count + 1, experiment.qubits)
    count = min(_JACKKNIFE_BLOCKS, packed.shape[1])
    means = 1 - 2 * np.array([bits[:, start::count].mean(axis=1) for start in range(count)])
    total = means.sum(axis=0)
    left_out = [_from_means((total - part) / max(count - 1, 1), experiment) for part in means]
    stderr = np.sqrt(max(count - 1, 1) * np.var(left_out, axis=0))
    return Noise(*_from_means(total / count, experiment)), Noise(*stderr)


def noise_prior(
    published: Noise, measured: tuple[Noise, Noise] | None, experiment: Experiment
) -> NoisePrior:
    """A start for the fit. It is loose, because qubits under gates fare worse than idle ones."""
    mean, stderr = np.array(astuple(published)), np.zeros((len(CHANNELS), experiment.qubits))
    if measured is not None:
        mean = np.array(astuple(replace(measured[0], depolarizing=published.depolarizing)))
        stderr = np.array(astuple(measured[1]))
    is_rate = np.isin(list(CHANNELS), list(DECAYS))[:, None]
    floor = np.where(is_rate, 0.15 / experiment.record_times[-1], 0.02)
    doubt = 1 if measured is not None else 4  # published figures can be hours old
    width = 2 * stderr + doubt * (floor + np.abs(mean) / 2)
    # Noise in the calibration itself must not start the fit at impossible values.
    mean = np.where(is_rate, np.maximum(mean, 0), mean)
    rows = dict(zip(CHANNELS, mean, strict=True))
    for name, kind in CHANNELS.items():
        if isinstance(kind, Readout) and kind.within:
            rows[kind.within][:] = np.clip(rows[kind.within], np.abs(rows[name]), _WORST_LOSS)
    return NoisePrior(Noise(*mean), Noise(*width))


def _from_means(means: Floats, experiment: Experiment) -> Floats:
    """Rows in the order of Noise, from mean outcomes of shape (row, step, qubit)."""
    direct = means[:, -1]
    gain, offset = np.maximum((direct[0] - direct[1]) / 2, 0.05), (direct[0] + direct[1]) / 2
    z = (direct - offset) / gain
    relaxation = -np.log(np.maximum((z[2] - z[3]) / 2, 0.01)) / experiment.record_times[-1]
    # Reading both X and Y states makes the coherence's size blind to a detuning.
    held = coherence_steps(experiment) * experiment.dt
    decay = -np.log(np.maximum(np.hypot(z[4], z[5]), 0.01)) / held
    dephasing = decay - relaxation / 2 - experiment.monitoring

    excited = np.exp(-np.outer(experiment.record_times - experiment.dt, relaxation))
    from_zero, from_one = means[2, :-1], means[3, :-1]
    contrast = np.sum((from_zero - from_one) * excited, axis=0) / np.sum(2 * excited**2, axis=0)
    weak_offset = np.mean((from_zero + from_one) / 2 - contrast * (1 - excited), axis=0)
    strength = weak_strength(experiment.monitoring, experiment.dt)
    monitored = strength > 0
    weak_loss = (1 - contrast / np.where(monitored, strength, 1)) * monitored
    noise = Noise(
        relaxation=relaxation,
        dephasing=dephasing,
        weak_loss=weak_loss,
        weak_offset=weak_offset * monitored,
        direct_loss=1 - gain,
        direct_offset=offset,
    )
    return np.array(astuple(noise))
