"""What a fit should expect of a device's noise: its published figures, bettered by calibration."""

from dataclasses import replace

import numpy as np

from qhl.model.experiment import Experiment
from qhl.model.noise import (
    CHANNELS,
    DECAYS,
    FAILED_BRIDGE,
    FAILED_RESET,
    READOUTS,
    STEP_DETUNING,
    Channel,
    Noise,
    on,
    vague_noise,
    vague_width,
)
from qhl.records.calibration import Circuits, Measured

# A fit that starts with no gain at all sees nothing, and cannot move.
_WORST_LOSS = 0.95
# Chips are reported to have detunings of up to 22 kHz, and a static ZZ of 4 to 9.
_UNKNOWN_HERTZ = {STEP_DETUNING: 30e3, "readout_detuning": 30e3, "readout_zz": 10e3}
# Drives shift a qubit's frequency, so under gates a detuning may differ by this share from idle.
_SHIFTED = 0.3
# An echo is trusted until calibration sees a phase of this many standard errors through it.
_CLEAR = 4.0
# A stray term that adds up to less than this phase over the window is not worth its time.
_NEGLIGIBLE_PHASE = 0.02
# The error of a frequency from one shot of the calibration circuits, on simulated Heron chips.
_CALIBRATED_HERTZ = 12e3
_DURING_READOUT = ("readout_detuning", "readout_zz")


def noise_prior(
    published: Noise, measured: Measured, experiment: Experiment, circuits: Circuits
) -> Noise:
    """It is loose for decay and readout, because qubits under gates fare worse than idle ones."""
    duration = experiment.record_times[-1]
    levels, widths = dict[Channel, float](), dict[Channel, float]()
    vague = vague_noise(experiment, duration) if circuits.edition == 1 else Noise({})
    vague = vague.without(channel for channel in vague.levels if channel.kind == "flipping")
    for channel, level in {**vague.levels, **published.levels}.items():
        value, error = measured.get(channel, (level, None))
        if channel.kind == FAILED_BRIDGE:
            failures = measured.get(on(FAILED_RESET, channel.source or 0), (0.0, 0.0))
            levels |= {channel: failures[0]} if failures[0] > _CLEAR * failures[1] else {}
        elif channel.kind in (*DECAYS, *READOUTS):
            is_rate = channel.kind in DECAYS and DECAYS[channel.kind].when != "start"
            doubt = 1 if measured else 4  # published figures can be hours old
            floor = 0.15 / duration if is_rate else 0.02
            widths[channel] = 2 * (error or 0) + doubt * (floor + abs(value) / 2)
            # Noise in the calibration itself must not start the fit at impossible values.
            levels[channel] = max(value, 0) if channel.kind in DECAYS else value
        elif width := _turn_width(channel, value, error, published, experiment, circuits):
            levels[channel], widths[channel] = (
                value * (channel.kind != "outcome_phase" or circuits.resets),
                width,
            )
    for channel in list(levels):
        if channel.kind in READOUTS and (name := READOUTS[channel.kind].within):
            loss = channel._replace(kind=name)
            levels[loss] = float(np.clip(levels[loss], abs(levels[channel]), _WORST_LOSS))
    others = {channel: entry for channel, entry in measured.items() if channel.kind not in CHANNELS}
    prior = replace(published, levels=levels, widths=widths, measured=others)
    return _without_learned_terms(prior, experiment)


def foreseen_calibration(published: Noise, experiment: Experiment) -> Measured:
    """What calibration would say of a chip that is as published."""
    if not (experiment.device.calibration and published.clock):
        return {}
    hertz = _CALIBRATED_HERTZ / np.sqrt(experiment.shots)
    return {
        channel: (
            level,
            0.0
            if channel.kind in (*DECAYS, *READOUTS)
            else hertz / published.clock.hertz(channel.kind),
        )
        for channel, level in published.levels.items()
    }


def unseparated(prior: Noise, published: Noise, circuits: Circuits) -> list[str]:
    """The terms that would include what happens during readout, as nothing tells them apart."""
    mixed = (c for c in published.levels if c.kind in _DURING_READOUT and c not in prior.levels)
    return [] if circuits.echo else [channel.pauli for channel in mixed]


def _turn_width(
    channel: Channel,
    value: float,
    error: float | None,
    published: Noise,
    experiment: Experiment,
    circuits: Circuits,
) -> float | None:
    """None leaves it out of the model."""
    kind, duration = channel.kind, experiment.record_times[-1]
    if kind == "outcome_phase" and channel.source == channel.qubit:
        return vague_width(kind, duration)  # the ancilla's own gates add to what calibration sees
    if kind == "outcome_phase" and not circuits.resets:
        return None  # the ancilla then holds the parity of all outcomes so far, which is random
    if kind != STEP_DETUNING and circuits.echo and (error is None or abs(value) < _CLEAR * error):
        return None
    learned = channel.pauli in experiment.varying_terms + experiment.constant_terms
    # The first edition's calibration cannot tell a step's phase from the readout's.
    # With no calibration, a free phase there would swallow a term that the step lacks.
    if kind in _DURING_READOUT and (error is None or (learned and circuits.edition == 1)):
        return None
    if error is not None:
        return float(np.hypot(error, _SHIFTED * value * (kind == STEP_DETUNING)))
    if kind == "outcome_phase" or published.clock is None:
        return vague_width(kind, duration)
    return _UNKNOWN_HERTZ[kind] / published.clock.hertz(kind)


def _without_learned_terms(prior: Noise, experiment: Experiment) -> Noise:
    """A detuning is an error of the step, so its part in a learned term is left to that term."""
    imprints = {}
    for channel, imprint in prior.imprints.items():
        size = (abs(prior.levels[channel]) + prior.widths[channel]) * experiment.dt
        left = {
            term: shares - shares.mean() * (term in experiment.constant_terms)
            for term, shares in imprint.items()
            if term not in experiment.varying_terms
        }
        imprints[channel] = {
            term: shares
            for term, shares in left.items()
            if size * np.abs(shares).sum() > _NEGLIGIBLE_PHASE
        }
    idle = [c for c in prior.levels if c.kind == STEP_DETUNING and not imprints.get(c)]
    return replace(prior.without(idle), imprints={c: i for c, i in imprints.items() if i})
