"""The noise that a fit learned, and that calibration measured, in a lab's units."""

from collections.abc import Iterator, Sequence

import numpy as np

from qhl.dynamics.channels import Channel
from qhl.estimate.estimate import NoiseEstimate
from qhl.estimate.inference.mixed_shots import Effect
from qhl.estimate.inference.posterior import Curves
from qhl.estimate.solve.settling import Fit
from qhl.estimate.unknowns import Unknowns
from qhl.model.noise import CHANNELS, DECAYS, DETUNING_VARIANCE, STEP_DETUNING, Noise, on
from qhl.model.terms import support
from qhl.model.units import SECONDS

_FREQUENCIES = (STEP_DETUNING, "readout_detuning", "readout_zz")


def noise_estimates(fit: Fit, own: Curves, effects: Sequence[Effect]) -> list[NoiseEstimate]:
    unknowns = fit.likelihood.unknowns
    noise = unknowns.expected_noise or Noise({})
    found = {
        target: (float(own.values[row, -1]), float(own.stderr[row, -1]))
        for row, target in enumerate(own.targets)
        if target.kind in (*CHANNELS, STEP_DETUNING)
    }
    found |= {effect.channel: (effect.size, effect.stderr) for effect in effects}
    for channel, entry in noise.measured.items():
        if channel.kind != DETUNING_VARIANCE:  # which has no T2* unless it is clearly there
            found.setdefault(channel, entry)
    entries = [in_units(channel, *entry, unknowns) for channel, entry in found.items()]
    if noise.clock:
        entries += _lifetimes(fit, own, sum(noise.clock), ("idle",))
    elif unknowns.setup.unit and unknowns.setup.evolution == "continuous":
        # With no gates to tell them apart, the data fixes these sums and not the single rates.
        entries += _lifetimes(fit, own, SECONDS[unknowns.setup.unit], ("idle", "gates"))
    return entries


def in_units(channel: Channel, value: float, stderr: float, unknowns: Unknowns) -> NoiseEstimate:
    name, qubit, noise = channel.kind, channel.qubit, unknowns.expected_noise or Noise({})
    others = support(channel.pauli) | {channel.source}
    partner = next((other for other in others if other not in (qubit, None)), None)
    scale, unit = 1.0, ""
    if name.endswith("loss"):
        name, value = name.replace("loss", "gain"), 1 - value
    elif name.startswith("log_"):
        name, value, stderr = name.removeprefix("log_"), np.exp(value), np.exp(value) * stderr
    elif name == "outcome_phase":
        scale, unit = 2 * unknowns.setup.dt, "rad"
    elif name in _FREQUENCIES and noise.clock:
        scale, unit = noise.clock.hertz(name) / 1e3, "kHz"
        name = name if channel.source is None else "ancilla_detuning"
    elif name == DETUNING_VARIANCE:
        # A fringe falls as exp(−(t/T2*)²). An echo leaves only the gates' time to count.
        name, value, stderr = "T2*", (2 * value) ** -0.5, stderr * (2 * value) ** -1.5
        if noise.clock:
            echoed = on("flipping", qubit) in noise.levels
            scale, unit = 1e6 * (noise.clock.gates if echoed else sum(noise.clock)), "µs"
    return NoiseEstimate(name, qubit, float(scale * value), float(scale * stderr), partner, unit)


def _lifetimes(
    fit: Fit, own: Curves, seconds: float, when: tuple[str, ...]
) -> Iterator[NoiseEstimate]:
    """From the decays that act `when`. `seconds` are those in a unit of the experiment's time."""
    decays = {name: decay for name, decay in DECAYS.items() if decay.when in when}
    lifetimes = {  # the share of each rate in 1/T1 and in 1/T2
        "T1": {name: decay.longitudinal for name, decay in decays.items() if decay.longitudinal},
        "T2": {name: decay.transverse for name, decay in decays.items()},
    }
    row_of, outputs = {target: row for row, target in enumerate(own.targets)}, own.values.shape[1]
    wanted, sums = [], []
    for qubit in range(fit.likelihood.unknowns.setup.qubits):
        for name, shares in lifetimes.items():
            rows = {
                row_of[on(k, qubit)]: share for k, share in shares.items() if on(k, qubit) in row_of
            }
            if rows:
                wanted.append(
                    (name, qubit, float(own.values[list(rows), -1] @ list(rows.values())))
                )
                averages = own.slopes[(np.array(list(rows)) + 1) * outputs - 1]
                sums.append(np.array(list(rows.values())) @ averages)
    errors = np.sqrt(fit.smoothed.covariance(np.array(sums)).diagonal()) if sums else ()
    for (name, qubit, rate), error in zip(wanted, errors, strict=True):
        rate = max(rate, float(error) / 100)  # one that may be zero still bounds the time
        time = 1e6 * seconds / rate
        yield NoiseEstimate(name, qubit, time, time * float(error) / rate, None, "µs")
