"""Data in the lab's own unit: a `signal` column, or a `z` column that seems to be no z."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qhl.errors import InputError
from qhl.estimate import settings
from qhl.estimate.estimate import Estimate, NoiseEstimate
from qhl.estimate.inference.posterior import Draws
from qhl.model.arrays import Floats
from qhl.model.noise import READOUTS, Noise, vague_noise
from qhl.model.probes import bloch_vectors
from qhl.model.setup import Setup
from qhl.records.averaged import Records

Fitter = Callable[[Setup, Records, Noise], Estimate]

# No readout is so poor that a prepared state stays below this.
_FAINT = 0.1
_GAINS, _OFFSETS = (
    ("direct_gain", "weak_gain", "gain"),
    ("direct_offset", "weak_offset", "trace_offset"),
)


def fit_signal(fit: Fitter, setup: Setup, records: Records) -> Estimate:
    """Each qubit's range is taken to ±1, and what is left of its gain and offset is learned. No
    descent gets from one sign of a gain to the other, so each qubit's is tried both ways."""
    gain, offset = np.ones(setup.qubits), np.zeros(setup.qubits)
    for qubit in np.unique(records.qubit):
        own = records.select(records.qubit == qubit)
        if not np.ptp(own.z):
            raise InputError(f"signal: is {own.z[0]:g} in every row of qubit {qubit}")
        offset[qubit], first = (own.z.max() + own.z.min()) / 2, own.time == own.time.min()
        agreement = _prepared(own)[first] @ (own.z[first] - offset[qubit])
        gain[qubit] = np.copysign(np.ptp(own.z) / 2, agreement or 1)
    noise = vague_noise(setup, records.time.max() or 1.0)
    noise = noise.without(c for c in noise.levels if not (setup.learns_noise or c.kind in READOUTS))
    widths = {
        c: settings.SIGNAL_WIDTH if c.kind in READOUTS else w for c, w in noise.widths.items()
    }

    def attempt(gain: Floats) -> tuple[float, Estimate]:
        scale = gain[records.qubit]
        scaled = replace(
            records,
            z=(records.z - offset[records.qubit]) / scale,
            stderr=records.stderr / abs(scale),
        )
        found = fit(replace(setup, learn_noise=True), scaled, replace(noise, widths=widths))
        misses = found.records.z - found.fitted
        cost = float(np.sum((misses / found.records.stderr) ** 2))
        if np.isnan(records.stderr).all():
            cost = len(misses) * float(np.log(misses @ misses + 1e-300))
        return cost, in_lab_units(found, gain, offset, _GAINS[:2])

    cost, best = attempt(gain)
    rivals = []
    for qubit in np.unique(records.qubit):
        flipped = np.where(np.arange(setup.qubits) == qubit, -gain, gain)
        rivals.append(attempt(flipped))
        if rivals[-1][0] < cost - settings.AS_GOOD / 4:
            rivals[-1], (cost, best), gain = (cost, best), rivals[-1], flipped
    for _, other in (rival for rival in rivals if rival[0] < cost + settings.AS_GOOD):
        best = _covering(best, other)
    return best


def in_lab_units(found: Estimate, gain: Floats, offset: Floats, gains: tuple[str, ...]) -> Estimate:
    """The fit's own `gains` and their offsets, on top of those that were taken out first."""
    offsets = [_OFFSETS[_GAINS.index(name)] for name in gains]

    def converted(entry: NoiseEstimate) -> NoiseEstimate:
        if entry.name not in (*gains, *offsets):
            return entry
        is_gain, scale = entry.name in gains, float(gain[entry.qubit])
        value = scale * entry.value + (0.0 if is_gain else float(offset[entry.qubit]))
        name = "signal_gain" if is_gain else "signal_offset"
        return replace(entry, name=name, value=value, stderr=abs(scale) * entry.stderr)

    return replace(found, noise=tuple(map(converted, found.noise)))


def misnamed(records: Records, *, fits: bool) -> Iterator[str]:
    """Why a `z` column may hold something else. A mere suspicion waits for a fit that fails."""
    if records.signal:
        return
    first = records.time == records.time.min()
    prepared, early = _prepared(records)[first], records.z[first]
    if np.abs(records.z).max() < _FAINT and prepared.any():
        yield (
            f"The z column stays within ±{np.abs(records.z).max():.2g}, although the probes start "
            "at ±1, so it looks like a voltage. If it is one, name it signal."
        )
    elif records.z.min() > -_FAINT / 5 and np.ptp(records.z) > 0.5:
        gaps = (np.linalg.norm(early - guess) for guess in ((1 - prepared) / 2, prepared))
        if not fits or 3 * next(gaps) < next(gaps):
            yield (
                "The z column lies between 0 and 1, so it looks like a population. If it is the "
                "chance of |1⟩, name it p1."
            )


def _prepared(records: Records) -> Floats:
    """What each row would be at t = 0."""
    return bloch_vectors(records.probes)[records.probe_index, records.qubit, records.axis]


def _covering(best: Estimate, other: Estimate) -> Estimate:
    """With errors that also hold another solution, where they do not yet."""
    gaps = np.abs(other.values - best.values)
    apart = np.sum(gaps > settings.CLEAR * best.stderr, axis=1) > 0
    moved = {
        name: gap
        for name, own in best.parameters.items()
        if (gap := abs(other.parameters[name].value - own.value)) > settings.CLEAR * own.stderr
    }
    if not (names := [*np.array(best.terms)[apart].tolist(), *moved]):
        return best
    stderr = np.where(apart[:, None], np.hypot(best.stderr, gaps / 1.9), best.stderr)
    warning = (
        f"The signal fits as well upside down, with the opposite sign or another size of "
        f"{', '.join(names)}. The error bars cover both. A row at t = 0, of a probe along the "
        "axis that is read, would settle it."
    )
    alike = np.abs(np.abs(other.values) - np.abs(best.values)) <= settings.CLEAR * best.stderr
    differences = (
        replace(
            entry,
            stderr=float(own.mean()),
            p_value=None,
            size_stderr=entry.stderr if size else None,
        )
        if lost
        else entry
        for entry, own, lost, size in zip(
            best.differences, stderr, apart, map(all, alike), strict=True
        )
    )
    parameters = {
        n: replace(p, stderr=moved[n] / 1.9) if n in moved else p
        for n, p in best.parameters.items()
    }
    pools = [own.posterior.pool for own in (best, other) if own.posterior]
    return replace(
        best,
        stderr=stderr,
        differences=tuple(differences),
        parameters=parameters,
        unidentifiable=tuple(dict.fromkeys([*best.unidentifiable, *names])),
        warnings=(warning, *best.warnings),
        posterior=Draws(np.concatenate([pool[::2] for pool in pools])),
    )
